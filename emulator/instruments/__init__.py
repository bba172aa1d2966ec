"""The classical rack as state machines over one batch of shots: frames in, frames out."""
