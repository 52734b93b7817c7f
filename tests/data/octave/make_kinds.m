% Writes kinds_*.mat in this folder: octave make_kinds.m
save_header_format_string('# Created by Octave');
phases = zeros(3, 3);
score = @(d) sum(cos(phases(d, :)));  % it keeps the zeros, under the same name
phases = reshape(1:9, 3, 3) / 10;
draw = 3:-1:1;
draw_axis = 'last';
feasible = [true false true];
global table;
table = {1, 2};
note = sprintf('two lines\n# name: phases\n');
names = ['ab'; 'cd'];
count = int32(3);
unit = eye(2);
blank = '';
all = {'phases', 'score', 'table', 'note', 'names', 'count', 'unit', 'blank', 'draw', 'draw_axis', 'feasible'};
save('-text', 'kinds_text.mat', all{:});
save('-binary', 'kinds_binary.mat', all{:});
save('-hdf5', 'kinds_hdf5.mat', all{[1, 9:11]});
save('-v6', '-zip', 'kinds_zipped_v6.mat', all{[1, 9:11]});

g_pu = [1 2; 3 4; 5 6] * 1i;
h_um = g_pu;
g_pi = h_im = zeros(3, 0);
g_iu = h_ui = zeros(3, 2, 0);
save('-hdf5', 'no_surface.mat', 'g_pu', 'h_um', 'g_pi', 'h_im', 'g_iu', 'h_ui');
