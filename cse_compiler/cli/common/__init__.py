"""What the verbs are built from. A module that a verb imports at its top must load nothing heavy."""
