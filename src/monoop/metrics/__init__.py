"""Inner products `<x, M y>` in which resolvents are taken and residuals are measured."""
