"""The bundles of arrays that compiled functions pass to each other."""

from typing import Any, NamedTuple

from vdastat.array_types import Floats, Ints
from vdastat.solver.compiled.jit import box_for

DENSE, BY_COLUMN, BY_ROW, PACKED = range(4)
# The columns of `PathLog.report`. FILLED counts the rows of `PathLog.columns` in use so far.
OBJECTIVE, GAP, ENDS_PATH, FILLED = range(4)


class Storage(NamedTuple):
    """Where the user's matrix lies in memory."""

    layout: int  # DENSE; compressed BY_COLUMN or BY_ROW; or PACKED, a private copy by column
    dtype: int  # position in values.DTYPES
    values: int = 0  # address
    row_stride: int = 0  # bytes; between stored values when sparse
    column_stride: int = 0  # bytes; between stored indices when sparse
    indices: int = 0  # address
    index_bytes: int = 0


class Matrix(NamedTuple):
    """Some rows of a stored matrix, standardised as they are read."""

    storage: Storage
    pointers: Ints  # sparse only: where each compressed line starts
    entry_cases: Ints  # PACKED only: each stored entry's case
    entry_values: Floats  # PACKED only: and its value
    rows: Ints  # (n,) stored row of each case
    lookup: Ints  # sparse only: stored row -> case, or scratch for column -> slot; else -1
    center: Floats  # (p + 1,)
    by_case: Floats  # sparse only: (terms, n) and
    by_column: Floats  # (terms, p + 1), whose product is added to the stored values to centre them
    gain: Floats  # (p + 1,) one over the scale; 0 for a constant column
    cached_at: Ints  # (p + 1,) row of `cache`, or -1
    cache: Floats  # (capacity, n) standardised columns
    cache_used: Ints  # (1,)
    scratch: Floats  # one dense tile; or one compressed line, then (m, p + 1) values
    lines: Ints  # scratch, one per column of a tile or entry of a line
    # Overlapping groups make several of the solver's columns stand for one stored column.
    origin: Ints  # the stored column behind each of the solver's; empty if they are the same
    slot_of_stored: Ints  # scratch, all -1 between uses
    stored_columns: Ints  # scratch, as long as `origin`
    stored_values: Floats  # scratch, (2, (p + 1) * m)
    signals: Ints  # shared with the thread that waits; see solver/signals.py


class Reader(NamedTuple):
    """All that the path loop knows of a matrix, however that is stored."""

    matrix: Any  # a `Matrix`, boxed so that it is passed as one pointer
    load: Any  # the compiled functions that read it; `reading.py` says what they do
    multiply: Any
    signals: Ints
    density: float  # the work of one product, as a share of a dense product's


class Groups(NamedTuple):
    """Columns that are penalised together."""

    starts: Ints  # (groups + 1,) ranges of `members`
    members: Ints  # (p + 1,)
    factor: Floats  # (groups,) multiplies every penalty
    size_weight: Floats  # (groups,) also multiplies the Euclidean one
    variance: Floats  # (p + 1,) of the columns as the solver sees them
    spread: Floats  # (groups,) root of the summed variances


class Cases(NamedTuple):
    """The residuals, and the loss's derivatives there, already times the case weights."""

    epsilon: float
    delta: float
    weights: Floats  # (n,) summing to 1
    residual: Floats  # (m, n)
    unit: Floats  # (m, n) direction of each residual
    residual_grad: Floats  # (m, n) gradient in the residual; once projected, the dual point
    tangent: Floats  # (n,) a case's Hessian is tangent * I + radial * unit unit'
    radial: Floats  # (n,)
    scratch: Floats  # (n,)


class Dual(NamedTuple):
    """What the certificate needs, and what is known of each group under the dual point."""

    vertices: Floats  # (m, k)
    codes: Ints  # (n,) each case's class
    basis: Floats  # (r, n) weighted-orthonormal span of the unpenalised columns
    screened: Floats  # (m, n) the point at which `bound` holds
    bound: Floats  # (groups,) upper bound on the entry score; a group enters above 1
    correlation: Floats  # (p + 1, m) columns times the dual point


class Lambdas(NamedTuple):
    lasso: float
    euclidean: float
    ridge: float


class Quadratic(NamedTuple):
    """The quadratic model of one Newton step, over a columns in f groups."""

    columns: Ints  # (a,)
    starts: Ints  # (f + 1,) ranges of the flat (a * m,) arrays below
    norm_curvature: Floats  # (f,) the Euclidean penalty's curvature, at right angles to unit_coef
    start: Floats  # the coefficients
    descent: Floats  # minus the smallest subgradient
    sign: Floats  # the sign to keep under a lasso penalty, else 0
    free: Floats  # 1 where a coordinate may move, else 0
    unit_coef: Floats  # each group's coefficients over their norm
    diagonal: Floats  # curvature from ridge and damping
    variance: Floats
    step: Floats  # the solution


class Factor(NamedTuple):
    """A Cholesky factor that preconditions the Newton system, perhaps from an earlier step."""

    lower: Floats  # (size + 1, size) the last row is scratch
    keys: Ints  # (size,) each row's place in `coef.ravel()`, or its case if `by_case`
    by_case: bool
    debt: float  # iterations spent for want of a fresh factor


class WorkingSet(NamedTuple):
    """The working set, and scratch space for following a path."""

    groups: Ints  # (groups,) the working set comes first
    enrolled: Ints  # (groups,) 1 in the working set
    scores: Floats  # (groups,) entry scores; infinite for active groups
    chosen: Ints  # (groups,)
    slot_of: Ints  # (p + 1,) all -1 between uses
    neg_grad: Floats  # (p + 1, m) minus the loss's gradient
    earlier: Floats  # (p + 1, m) the coefficients one point back


class Workspace(NamedTuple):
    """Everything but the matrix that the path loop reads and changes."""

    groups: Groups
    cases: Cases
    dual: Dual
    coef: Floats  # (p + 1, m)
    ws: WorkingSet
    room: Quadratic  # large enough for all the groups


class Itinerary(NamedTuple):
    """The points to solve, and how."""

    points: Floats  # (points, 3) lambdas; an infinite lasso leaves the unpenalised terms alone
    tolerances: Floats  # (points,)
    stop_at: Ints  # (points,) the path ends once this many groups are active,
    stop_loss: float  # and the loss is this low
    max_steps: int
    python_step: int  # the address of the step to take, or 0 for the compiled one


class PathLog(NamedTuple):
    """Where solved points go."""

    report: Floats  # (points, 4) by OBJECTIVE, GAP, ENDS_PATH and FILLED
    columns: Ints  # each point's non-zero columns in turn
    values: Floats  # (len(columns), m)


box_matrix, box_groups, box_cases = box_for(Matrix), box_for(Groups), box_for(Cases)
box_dual, box_quadratic, box_working_set = box_for(Dual), box_for(Quadratic), box_for(WorkingSet)
