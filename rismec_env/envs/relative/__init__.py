"""`RisMecAny-v0`: observations with no units, and actions that are changes to a rule of thumb."""
