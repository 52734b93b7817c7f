% Score a method written in MATLAB or Octave. The command rismec must be on the PATH.
flags = ' --draws 100 --seed 1';  % and --scenario, if you have one: the same for both commands
folder = tempname();
channels = fullfile(folder, 'channels.mat');
decisions = fullfile(folder, 'mine.mat');

assert(system(['rismec channels --stream test --out "' channels '"' flags]) == 0);
c = load(channels);  % g_pu is draws x K, g_pi is draws x N, and g_iu is draws x K x N

% The method: turn every element into line with the direct link of the device that has the best direct links.
[draws, N] = size(c.g_pi);
phases = zeros(draws, N);
for d = 1:draws
    [~, k] = max(abs(c.g_pu(d, :) .* c.h_um(d, :)));
    cascade = conj(c.g_pi(d, :)) .* reshape(c.g_iu(d, k, :), 1, N);
    phases(d, :) = angle(c.g_pu(d, k)) - angle(cascade);
end

seed = c.seed;  % with it, evaluate can refuse other draws
save(decisions, 'phases', 'seed', '-v7');
assert(system(['rismec evaluate "' decisions '" --baselines focus random-phases --out "' folder '"' flags]) == 0);
