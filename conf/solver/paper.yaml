# Algorithm 1 of the paper. The keys are those of simtorch.PaperRecipe.
kind: paper
sim2: { rounds: 400, steps: 3, learning_rate: 0.2, warmup_share: 0.9, ebcd: true }
sim1: { rounds: 200, steps: 3, learning_rate: 0.3, warmup_share: 0.85, uniform_share: 0.25, ebcd: true }
combiner: { steps: 1500, learning_rate: 0.3, quantized_share: 1.0, newton_steps: 0, rounding: null, annealing: 0, sweeps: 0 } # for sim2=static
