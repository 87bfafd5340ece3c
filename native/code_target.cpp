// The kernels on integers, for the instruction set that this file is being compiled for.
#include "code_jobs.h"
#include "kernels/cells.h"
#include "kernels/dense.h"
#include "kernels/directions.h"
#include "kernels/line_scan.h"
#include "kernels/link.h"
#include "kernels/near_lists.h"
#include "kernels/postings.h"
#include "kernels/prepare.h"
#include "kernels/queries.h"
#include "kernels/rank_all.h"
#include "kernels/scan.h"
#include "kernels/screen.h"
#include "kernels/signs.h"
#include "kernels/walk.h"

namespace lowdim::codes {

extern const CodeKernels LOWDIM_TARGET;
const CodeKernels LOWDIM_TARGET = {directions<float>,
                                   directions<double>,
                                   dense,
                                   encode,
                                   decode,
                                   derive,
                                   read_words,
                                   prepare,
                                   scan_lines,
                                   plan_queries,
                                   scan_codes,
                                   settle,
                                   rank_all,
                                   rank_by_originals,
                                   walk,
                                   visit_cells,
                                   choose_edges,
                                   add_reverse_edges,
                                   fill_lists<float>,
                                   fill_lists<double>,
                                   join_buckets,
                                   search_postings,
                                   round_rows<float>,
                                   round_rows<double>,
                                   rows_from_panels,
                                   screen};

}  // namespace lowdim::codes
