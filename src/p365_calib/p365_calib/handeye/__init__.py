"""`p365 calibrate handeye`: the fixed transform and the clock offset between two pose streams of one body."""
