% Writes the files in this folder: octave make.m
save_header_format_string('# Created by Octave');
H = reshape(1:24, 2, 3, 4) * (1 + 0.5i);
D = squeeze(H(:, 1, :));
P = single(9 * ones(4, 2));
s.inner.G = squeeze(H(1, :, :));
s.note = 'text';
C = squeeze(num2cell(H, [1 2]));
count = 4;
for form = {'text', 'binary', 'zip', 'hdf5', 'v7'}
  save(['-' form{1}], [form{1} '.mat'], 'H', 'D', 'P', 's', 'C', 'count');
end
