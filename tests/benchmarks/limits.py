"""The limits of a stress script, and its exit status.

A script states each limit where it has the count, and ends with ``sys.exit(limits.exit_status())``.
The limits are shares, so that they serve any number of cases. They are meant for the default
number: a small run can break one by chance.
"""

_broken = []


def _check(what, count, total, bound, holds):
    print(f"  {'ok' if holds else 'BROKEN'}: {what}: {count:.0f} of {total:.0f}, {bound}")
    if not holds:
        _broken.append(what)


def at_most(what, count, total, share):
    _check(what, count, total, f"at most {100 * share:g} %", count <= share * total)


def at_least(what, count, total, share):
    """A limit on what converges, since a verdict that believes nothing is never wrong."""
    _check(what, count, total, f"at least {100 * share:g} %", count >= share * total > 0)


def exit_status():
    if _broken:
        print(f"Broken limits: {'; '.join(_broken)}")
    return int(bool(_broken))
