"""Files and objects as tracks, snapshots or walls."""
