"""The Taylor integrator that makes a flow's return map. docs/flows.md has the method."""
