"""Any other analytic function: autodiff and adaptive sampling, so that nothing is certified."""
