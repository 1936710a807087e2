# One estimate's score. The figures are those of `p365 eval --json`, and NaN where they are unknown.

# The stamp of the last pair of poses, and the reference's world frame.
std_msgs/Header header
# The name of the estimate, as several can be scored at once.
string estimate
# True for a running score; false for the final one, which equals that of `p365 eval`.
bool provisional
# In plain words, why the node is waiting, or what it is scoring.
string status
# How many poses of the estimate were paired with the reference.
uint64 pairs
# The factor that the alignment applied to the estimate's positions.
float64 scale
# The RMS position error after alignment, in metres.
float64 ate_rmse
# The mean position error after alignment, in metres.
float64 ate_mean
# The mean rotation error after alignment, in degrees.
float64 rotation_mean_deg
# The RMS error of the relative translations, in metres.
float64 rpe_rmse
# How much of the reference has an estimated pose, in percent.
float64 coverage
# Induced optical flow: the mean image motion that the pose errors cause, in pixels. Needs camera and depth.
float64 iof
# The area under the curve of induced flow against its threshold, from 0 to 100. Needs camera and depth.
float64 flow_auc
# The harmonic mean of flow_auc and coverage, from 0 to 100.
float64 composite
