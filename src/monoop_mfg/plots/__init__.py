"""Pictures. They are drawn from arrays, and importing what draws them imports matplotlib."""
