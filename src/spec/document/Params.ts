/** The network parameters that this library uses, with the defaults and bounds of C tor 0.4.9 (param-spec). */

const MAX = 2 ** 31 - 1
const MINUTE = 60
const HOUR = 3600
const DAY = 86400

// The default, the least value and the greatest.
const TABLE = {
  // Circuits and windows.
  circwindow: [1000, 100, 1000],
  sendme_emit_min_version: [1, 0, 255],
  sendme_accept_min_version: [0, 0, 255],
  circ_max_cell_queue_size: [2500, 50, MAX],
  circ_max_cell_queue_size_out: [2500, 50, MAX],
  cellq_high: [256, 1, 1000],
  cellq_low: [10, 1, 1000],
  orconn_high: [32768, 509, MAX],
  orconn_low: [16384, 509, MAX],
  ExtendByEd25519ID: [0, 0, 1],
  AllowNonearlyExtend: [0, 0, 1],
  CircuitPriorityHalflifeMsec: [30000, 1, MAX],

  // Congestion control (proposal 324).
  cc_alg: [2, 0, 3],
  cc_sendme_inc: [31, 1, 254],
  cc_cwnd_init: [124, 31, 10000],
  cc_cwnd_min: [124, 31, 1000],
  cc_cwnd_max: [MAX, 500, MAX],
  cc_cwnd_inc: [1, 1, 1000],
  cc_cwnd_inc_rate: [31, 1, 250],
  cc_cwnd_inc_pct_ss: [100, 1, 500],
  cc_cwnd_full_gap: [4, 0, 32767],
  cc_cwnd_full_minpct: [25, 0, 100],
  cc_cwnd_full_per_cwnd: [1, 0, 1],
  cc_bwe_min: [5, 2, 20],
  cc_ewma_cwnd_pct: [50, 1, 255],
  cc_ewma_max: [10, 2, MAX],
  cc_ewma_ss: [2, 2, MAX],
  cc_rtt_reset_pct: [100, 0, 100],
  cc_ss_max: [5000, 500, MAX],
  cc_sscap_exit: [600, 100, MAX],
  cc_sscap_onion: [475, 100, MAX],
  cc_vegas_alpha_exit: [186, 0, 1000],
  cc_vegas_beta_exit: [248, 0, 1000],
  cc_vegas_gamma_exit: [186, 0, 1000],
  cc_vegas_delta_exit: [310, 0, MAX],
  cc_vegas_alpha_onion: [186, 0, 1000],
  cc_vegas_beta_onion: [372, 0, 1000],
  cc_vegas_gamma_onion: [248, 0, 1000],
  cc_vegas_delta_onion: [434, 0, MAX],
  cc_xoff_client: [500, 1, 10000],
  cc_xoff_exit: [500, 1, 10000],
  cc_xon_rate: [500, 1, 5000],
  cc_xon_change_pct: [25, 1, 99],
  cc_xon_ewma_cnt: [2, 2, 100],

  // Conflux (proposal 329).
  cfx_enabled: [1, 0, 1],
  cfx_low_exit_threshold: [6000, 0, 10000],
  cfx_max_linked_set: [10, 0, 255],
  cfx_max_prebuilt_set: [3, 0, 255],
  cfx_max_unlinked_leg_retry: [3, 0, 255],
  cfx_num_legs_set: [2, 0, 255],
  cfx_max_legs_set: [8, 3, 255],
  cfx_max_oooq_bytes: [MAX, 0, MAX],

  // Circuit build timeouts (path-spec §2.4).
  cbtdisabled: [0, 0, 1],
  cbtnummodes: [10, 1, 20],
  cbtrecentcount: [20, 3, 1000],
  cbtmaxtimeouts: [18, 3, 10000],
  cbtmincircs: [100, 1, 10000],
  cbtquantile: [80, 10, 99],
  cbtclosequantile: [99, 10, 99],
  cbttestfreq: [10, 1, MAX],
  cbtmintimeout: [10, 10, MAX],
  cbtinitialtimeout: [60000, 10, MAX],
  cbtlearntimeout: [3 * MINUTE, 10, 1000 * MINUTE],
  cbtmaxopencircs: [10, 0, 14],

  // Paths and path bias (path-spec §2.2 and §7).
  bwweightscale: [10000, 1, MAX],
  min_paths_for_circs_pct: [60, 25, 95],
  "use-family-lists": [1, 0, 1],
  "use-family-ids": [1, 0, 1],
  pb_mincircs: [150, 5, MAX],
  pb_noticepct: [70, 0, 100],
  pb_warnpct: [50, 0, 100],
  pb_extremepct: [30, 0, 100],
  pb_dropguards: [0, 0, 1],
  pb_scalecircs: [300, 10, MAX],
  pb_multfactor: [1, 1, MAX],
  pb_scalefactor: [2, 2, MAX],
  pb_minuse: [20, 3, MAX],
  pb_noticeusepct: [80, 0, 100],
  pb_extremeusepct: [60, 0, 100],
  pb_scaleuse: [100, 10, MAX],

  // Guards (guard-spec A.1).
  "guard-max-sample-threshold-percent": [20, 1, 100],
  "guard-max-sample-size": [60, 1, MAX],
  "guard-min-filtered-sample-size": [20, 1, MAX],
  "guard-remove-unlisted-guards-after-days": [20, 1, 3650],
  "guard-lifetime-days": [120, 1, 3650],
  "guard-confirmed-min-lifetime-days": [60, 1, 3650],
  "guard-n-primary-guards": [3, 1, MAX],
  "guard-n-primary-guards-to-use": [1, 1, MAX],
  "guard-n-primary-dir-guards-to-use": [3, 1, MAX],
  "guard-internet-likely-down-interval": [10 * MINUTE, 1, MAX],
  "guard-nonprimary-guard-connect-timeout": [15, 1, MAX],
  "guard-nonprimary-guard-idle-timeout": [10 * MINUTE, 1, MAX],
  "guard-meaningful-restriction-percent": [20, 1, MAX],
  "guard-extreme-restriction-percent": [1, 1, 100],

  // Vanguards (vanguards-spec). A level of 0 is none, 1 is lite and 2 is full. Arti's table has 2 for a
  // service, but Arti does not act on it, and the specification requires lite by default.
  "vanguards-enabled": [1, 0, 2],
  "vanguards-hs-service": [1, 0, 2],
  "vanguards-lite-enabled": [1, 0, 1],
  "guard-hs-l2-number": [4, 1, 19],
  "guard-hs-l2-lifetime-min": [DAY, 1, MAX],
  "guard-hs-l2-lifetime-max": [12 * DAY, 1, MAX],
  "guard-hs-l3-number": [8, 1, 32],
  "guard-hs-l3-lifetime-min": [HOUR, 1, MAX],
  "guard-hs-l3-lifetime-max": [2 * DAY, 1, MAX],

  // Link padding (padding-spec §2).
  nf_ito_low: [1500, 0, 60000],
  nf_ito_high: [9500, 0, 60000],
  nf_ito_low_reduced: [9000, 0, 60000],
  nf_ito_high_reduced: [14000, 0, 60000],
  nf_conntimeout_clients: [30 * MINUTE, MINUTE, DAY],
  nf_conntimeout_relays: [HOUR, MINUTE, 7 * DAY],
  nf_pad_before_usage: [1, 0, 1],
  nf_pad_relays: [0, 0, 1],
  nf_pad_single_onion: [1, 0, 1],

  // Circuit padding (padding-spec §3).
  circpad_padding_disabled: [0, 0, 1],
  circpad_padding_reduced: [0, 0, 1],
  circpad_global_allowed_cells: [0, 0, 65534],
  circpad_global_max_padding_pct: [0, 0, 100],
  circpad_max_circ_queued_cells: [1000, 0, 50000],

  // Onion services.
  hsdir_interval: [1440, 5, 14400],
  hsdir_n_replicas: [2, 1, 16],
  hsdir_spread_fetch: [3, 1, 128],
  hsdir_spread_store: [4, 1, 128],
  HSV3MaxDescriptorSize: [50000, 1, MAX],
  hs_intro_min_introduce2: [16384, 0, MAX],
  hs_intro_max_introduce2: [32768, 0, MAX],
  hs_intro_min_lifetime: [18 * HOUR, 0, MAX],
  hs_intro_max_lifetime: [DAY, 0, MAX],
  hs_intro_num_extra: [2, 0, 128],
  hs_service_max_rdv_failures: [2, 1, 10],
  HiddenServiceEnableIntroDoSDefense: [0, 0, 1],
  HiddenServiceEnableIntroDoSRatePerSec: [25, 0, MAX],
  HiddenServiceEnableIntroDoSBurstPerSec: [200, 0, MAX],

  // A relay's limit on the circuits that one address creates (param-spec §9).
  // A defense type of 1 is none, 2 refuses.
  DoSCircuitCreationEnabled: [0, 0, 1],
  DoSCircuitCreationMinConnections: [3, 1, MAX],
  DoSCircuitCreationRate: [3, 1, MAX],
  DoSCircuitCreationBurst: [90, 1, MAX],
  DoSCircuitCreationDefenseType: [2, 1, 2],
  DoSCircuitCreationDefenseTimePeriod: [HOUR, 0, MAX],

  // Relays and directory caches.
  refuseunknownexits: [1, 0, 1],
  "allow-network-reentry": [0, 0, 1],
  DoSRefuseSingleHopClientRendezvous: [0, 0, 1],
  "onion-key-rotation-days": [28, 1, 90],
  "onion-key-grace-period-days": [7, 1, 90],
  "max-consensus-age-to-cache-for-diff": [8192, 0, 8192],
  "try-diff-for-consensus-newer-than": [72, 0, 8192],
} as const

/** A parameter's name in the consensus. */
export type Name = keyof typeof TABLE

/** Every parameter, each within its bounds. */
export type Params = { readonly [N in Name]: number }

/** The parameters that a consensus's `params` line means: defaults for the absent, and the rest clamped. */
export const resolve = (listed: Readonly<Record<string, number>> = {}): Params => {
  const params = Object.fromEntries(
    Object.entries(TABLE).map(([name, [fallback, min, max]]) => [
      name,
      Math.min(max, Math.max(min, listed[name] ?? fallback)),
    ]),
  ) as Params
  // A few take their default or a bound from another.
  return {
    ...params,
    circ_max_cell_queue_size_out:
      "circ_max_cell_queue_size_out" in listed
        ? params.circ_max_cell_queue_size_out
        : params.circ_max_cell_queue_size,
    pb_multfactor: Math.min(params.pb_multfactor, params.pb_scalefactor),
    nf_ito_high: Math.max(params.nf_ito_high, params.nf_ito_low),
    nf_ito_high_reduced: Math.max(params.nf_ito_high_reduced, params.nf_ito_low_reduced),
    "onion-key-grace-period-days": Math.min(
      params["onion-key-grace-period-days"],
      params["onion-key-rotation-days"],
    ),
  }
}

/** The parameters before there is a consensus. */
export const defaults: Params = resolve()
