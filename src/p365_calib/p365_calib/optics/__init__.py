"""What the calibrations of lenses, rigs and brightness share: footage, one bundle, and result folders."""
