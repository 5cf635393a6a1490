# @package hydra.sweeper
# Added when a command line sets hydra.sweeper.params: OmegaConf crashes on an override of its default, null.
params: {}
