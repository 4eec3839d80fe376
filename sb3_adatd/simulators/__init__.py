"""The user's environments: made, copied and pooled."""
