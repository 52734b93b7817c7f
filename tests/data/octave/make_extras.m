% Writes extras_*.mat in this folder: octave make_extras.m
% The links are in a cell array, between variables that a reader must pass over.
save_header_format_string('# Created by Octave');
g = [1 2; 3 4; 5 6] * 1i;
C = {g, 'note'; {2 * g}, struct('H', 3 * g)};
real_sparse = sparse([1 0 2; 0 3 0]);
complex_sparse = real_sparse * 1i;
bool_sparse = real_sparse > 0;
[~, ~, permutation] = lu([1 2; 3 4]);
steps = 1:1e10;
object = inline('x + 1');
save('-text', 'extras_text.mat', '*sparse', 'permutation', 'steps', 'object', 'C');
save('-binary', 'extras_binary.mat', '*sparse', 'permutation', 'object', 'C');
save('-hdf5', 'extras_hdf5.mat', 'real_sparse', 'steps', 'C');
