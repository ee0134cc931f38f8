"""
Real data with holes, beside TensorLy
=====================================

TensorLy ships measurements of how eight kinds of immune cell respond to 13
variants of IL-2, at four times and twelve doses. Some experiments were never
made, so 4 % of the entries are missing. Here half of the others are hidden too,
to see how well a CP model of rank 3 fills them in.

The data are from B. Orcutt-Jahns, P. C. Emmel, E. M. Snyder, C. Posner, S. M.
Carlson and A. S. Meyer, "Multivalency enhances the specificity of Fc-cytokine
fusions", bioRxiv, 2021.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.datasets import load_IL2data
from tensorly.decomposition import parafac

from tucker_ris.decomposition import constrained_tucker

il2 = load_IL2data()
measured = ~np.isnan(il2.tensor)
seen = measured & (np.random.default_rng(0).random(measured.shape) < 0.5)
hidden, data = measured & ~seen, np.where(seen, il2.tensor, 0)

start = time.process_time()
fit = constrained_tucker(data, 3, mask=seen, random_state=0)
middle = time.process_time()
cp = parafac(data, 3, mask=seen, tol=1e-9, n_iter_max=500)
seconds = middle - start, time.process_time() - middle

fitted = {"constrained_tucker": fit.to_tensor(), "parafac": tl.cp_to_tensor(cp)}
for (name, tensor), taken in zip(fitted.items(), seconds, strict=True):
    errors = [
        tl.norm((tensor - il2.tensor)[at]) / tl.norm(il2.tensor[at])
        for at in (seen, hidden)
    ]
    print(
        f"{name}: {taken:.2f} s, error {errors[0]:.4f} where seen, "
        f"{errors[1]:.4f} where hidden"
    )

# %%
# ``parafac`` makes one start and gives no verdict. Our result answers three
# questions. Is this the best fit of the model? Yes, because several starts
# ended at it. Does the model suit the data? Not fully: a larger model explains
# clearly more. And ``degenerate`` says whether components cancel each other, in
# which case the fitted tensor is of use but the factors are not.
# ``prediction_error`` foretells the error at the hidden entries.

print(fit)

# %%
# The figure shows four responses against the dose. Each fit has seen only the
# filled points, and the last experiment was never made.

variant, cell = np.argwhere(~measured.all((1, 2)))[0]
never = variant, np.flatnonzero(~measured[variant, :, :, cell].all(1))[0], cell
experiments = [(0, 0, 0), (3, 1, 1), (6, 2, 2), never]
figure, panels = plt.subplots(
    2, 2, figsize=(7, 5), sharex=True, sharey=True, layout="constrained"
)
doses = np.array(il2.ticks[2], float)
for axes, (variant, when, cell) in zip(panels.flat, experiments, strict=True):
    at = variant, when, slice(None), cell
    for (name, tensor), style in zip(fitted.items(), ["-", "--"], strict=True):
        axes.semilogx(doses, tensor[at], style, label=name)
    axes.plot(doses[seen[at]], il2.tensor[at][seen[at]], "ko", label="seen")
    axes.plot(
        doses[hidden[at]],
        il2.tensor[at][hidden[at]],
        "ko",
        fillstyle="none",
        label="hidden",
    )
    title = f"{il2.ticks[0][variant]}, {il2.ticks[3][cell]}"
    title += f", time {il2.ticks[1][when]}"
    axes.set_title(title, fontsize="small")
figure.legend(
    *axes.get_legend_handles_labels(), loc="outside upper center", ncols=4
)
figure.supxlabel("Dose")
figure.supylabel("Response")
plt.show()
