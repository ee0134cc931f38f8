% Save a capture, run tucker-ris on it, and read the estimate and the beams back.
% It runs in MATLAB and in Octave, with the command tucker-ris on the path.
M = 4; L = 2; N = 6; T = 8; K = 32; P = 4;
gaussian = @(varargin) (randn(varargin{:}) + 1i * randn(varargin{:})) / sqrt(2);

% The protocol.
F = fft(eye(T)) / sqrt(T);  pilots = F(1:M, :);
F = fft(eye(P));            code = F(:, 1:L);
ris_downlink = exp(2i * pi * rand(K, N));
ris_uplink = exp(2i * pi * rand(K, N));
noise_variance = [0.01, 0.01];  % At the terminal, and at the base station.

% A testbed would measure this part. Note .' for a transpose without a conjugate.
H_d = gaussian(M, N); G_d = gaussian(L, N); H_u = gaussian(M, N); G_u = gaussian(L, N);
received = zeros(M, T, K, P);
for k = 1:K
  heard = G_d * diag(ris_downlink(k, :)) * H_d.' * pilots + 0.1 * gaussian(L, T);
  for p = 1:P
    returned = H_u * diag(ris_uplink(k, :)) * G_u.' * diag(code(p, :)) * heard;
    received(:, :, k, p) = returned + 0.1 * gaussian(M, T);
  end
end

save('-v7', 'capture.mat', 'received', 'pilots', 'code', 'ris_downlink', 'ris_uplink', ...
     'noise_variance');
assert(system('tucker-ris estimate capture.mat --out estimate.mat') == 0);
assert(system('tucker-ris beamform estimate.mat --out beams.mat') == 0);

estimate = load('estimate.mat');
beams = load('beams.mat');
E = G_d * diag(beams.ris_downlink) * H_d.' * beams.precoder_downlink;
rate = log2(real(det(eye(L) + E * E' / noise_variance(1))));
fprintf('Expected NMSE %.1f dB\n', 10 * log10(estimate.expected_nmse_cascade_d));
fprintf('Downlink rate %.2f bit/s/Hz, predicted %.2f\n', rate, beams.rate_downlink);
