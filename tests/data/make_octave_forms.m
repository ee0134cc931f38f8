% Writes octave_forms.mat: cell arrays, and a logical sparse matrix as Octave stores it.
for b = 1:3
  H{b} = 1i * b * ones(2, 3);
  for u = 1:2
    G{u, b} = (10 * u + b) * ones(1, 3);
    g{u} = u * ones(3, 1);
  end
end
on = sparse(logical([1 0 0; 0 1 1]));
save('-v7', 'octave_forms.mat', 'H', 'G', 'g', 'on');
