"""The methods of reduction that know a structure: its real modes, and its rigid body."""
