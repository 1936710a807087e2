Board:
  constants: {}
  fields: [uint32 board, geometry_msgs/PoseWithCovariance world_from_board, float64 width, float64 height, uint32
      sightings]
BoardMap:
  constants: {}
  fields: [std_msgs/Header header, 'Board[] boards']
Score:
  constants: {}
  fields: [std_msgs/Header header, string estimate, bool provisional, string status, uint64 pairs, float64 scale,
    float64 ate_rmse, float64 ate_mean, float64 rotation_mean_deg, float64 rpe_rmse, float64 coverage, float64 iof,
    float64 flow_auc, float64 composite]
Sighting:
  constants: {}
  fields: [uint32 board, string camera_frame, geometry_msgs/PoseWithCovariance camera_from_board, uint32 markers,
    bool aligned, float32 reprojection]
Sightings:
  constants: {}
  fields: [std_msgs/Header header, 'Sighting[] sightings']
Status:
  constants: {uint8 FAILED=5: null, uint8 FINISHED=4: null, uint8 FINISHING=3: null, uint8 SEARCHING=1: null, uint8 TRACKING=2: null,
    uint8 WAITING=0: null}
  fields: [std_msgs/Header header, uint8 state, string text, uint64 frames_received, uint64 frames_processed, uint64
      frames_dropped, uint64 frames_posed, uint32 boards_in_view, uint32 boards_mapped, float32 milliseconds_per_frame]
