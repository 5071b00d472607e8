"""The formats that hold snapshots on a grid."""
