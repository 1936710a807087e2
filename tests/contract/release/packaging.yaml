entry points:
  console_scripts: {p365: null}
  p365.commands: {batch: null, boards: null, calibrate: null, check: null, difficulty: null, eval: null, export: null,
    floorplan: null, gt: null, reconstruct: null, simulate: null, survey: null, verify: null, views: null}
  p365.commands.calibrate: {handeye: null, intrinsics: null, mocap: null, photometric: null, rig: null, time: null}
  p365.commands.survey: {crossings: null, markers: null, rail: null}
make targets: {bench: null, build: null, clean: null, demo: null, demo-offline: null, format: null, install: null,
  lint: null, lock: null, test: null, test-3.10: null, test-install: null, test-learned: null, test-oldest: null}
