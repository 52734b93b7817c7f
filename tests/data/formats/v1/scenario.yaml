format_version: 1

# N, elements of the RIS; 0 means no RIS
num_elements: 3

# T, length of a frame [s]
frame_duration: 1.0

# B, bandwidth [Hz]
bandwidth: 100000.0

# P_max, the beacon's power limit [W]
max_beacon_power: 1.0

# noise power per hertz [W/Hz]
noise_density: 1e-15

# ζ, SNR gap of backscatter
snr_gap: 0.0316

# Pc, backscatter circuit [W]; one value, or one for each device
backscatter_circuit_power: 0.0001

# pc, active radio's circuit [W]; one value, or one for each device
active_circuit_power: 0.005

# δ, power amplifier's efficiency
amplifier_efficiency: 1.0

# ε, the CPU draws ε·f³ watts; one value, or one for each device
capacitance: 1e-26

# C, CPU cycles for one bit
cycles_per_bit: 1000.0

# f_max, the CPU's limit [Hz]; one value, or one for each device
max_cpu_frequency: 500000000.0

# γ, demand in one frame [bit]; one value, or one for each device
min_bits: [10000.0, 20000.0]

# Q, stored energy; by default 1 mJ in the first half of the devices [J]; one value, or one for each device
initial_energy: [0.001, 0.0]

# a, harvester constant for milliwatts; one value, or one for each device
harvester_a: 2.463

# b, harvester constant for milliwatts; one value, or one for each device
harvester_b: 1.635

# c, harvester constant for milliwatts; one value, or one for each device
harvester_c: 0.826

# path-loss exponent of the direct links
direct_exponent: 3.0

# path-loss exponent to and from the RIS
reflected_exponent: 2.2

# of the beacon-RIS and RIS-server links
rician_factor: 2.0

# the power beacon, in 2D or 3D [m]
beacon_position: [0.0, 0.0]

# the edge server [m]
server_position: [42.0, 0.0]

# the RIS [m]
ris_position: [21.0, 35.0]

# the K devices [m]
device_positions: [[9.0, 1.0], [10.0, 2.0, 1.5]]

# share of the fading power that is unknown
csi_error: 0.0

# bits of an element's phase; none is continuous
phase_bits: 3

# β_min, an element's least amplitude; 1 is ideal
min_amplitude: 1.0

# φ of the amplitude model [rad]
amplitude_offset: 1.350884841043611

# exponent of the amplitude model
amplitude_steepness: 1.6

# frames in a battery episode
num_frames: 20

# most energy carried over [J]; one value, or one for each device
battery_capacity: 0.001

# of the fading from one frame to the next
fading_correlation: 0.7

# demand's standard deviation over its mean
demand_variation: 1.0
