"""The steps that improve phases under any ``Objective``, from Adam to coordinate descent."""
