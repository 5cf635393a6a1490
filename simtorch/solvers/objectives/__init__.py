"""What a design minimises: ``Objective``, and one subclass for each kind of loss."""
