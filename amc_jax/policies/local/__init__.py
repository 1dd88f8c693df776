"""An open-weight model as a policy, in this process."""
