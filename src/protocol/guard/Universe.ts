/**
 * The candidates that guards are drawn from: the guards of a consensus, which the specification calls GUARDS,
 * or the user's bridges (guard-spec §2, §4.0). Bridges, and rules that allow few guards, each get a sample of
 * their own. Turning them on and off then does not cost the client its usual guards.
 */
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Params from "../../spec/document/Params.ts"
import type { GuardState, SampledGuard, SampleName } from "../../spec/stored/GuardState.ts"
import type { Opaque } from "../Opaque.ts"
import * as NetDir from "../path/NetDir.ts"
import * as Relay from "../path/Relay.ts"
import * as Rules from "../path/Rules.ts"
import type { LinkTarget } from "../Target.ts"
import * as PathBias from "./PathBias.ts"

/** The parameters of guard-spec §A.1, such as GUARD_LIFETIME and N_PRIMARY_GUARDS. Times are in ms. */
export interface Parameters {
  readonly minUsable: number
  readonly maxSize: number
  readonly maxFraction: number
  readonly lifetime: number
  readonly confirmedLifetime: number
  readonly removeUnlistedAfter: number
  readonly primaries: number
  /** How many of the primary guards are in use at once. */
  readonly forData: number
  readonly forDirectory: number
  readonly internetLikelyDown: number
  readonly connectTimeout: number
  readonly idleTimeout: number
  readonly pathBias: PathBias.Parameters
}

/** A relay or bridge that could be a guard. */
export interface Candidate {
  readonly id: string
  readonly target: LinkTarget
  readonly weight: number
  /** Whether the user's rules allow it. */
  readonly allowed: boolean
  /** Whether we have the descriptor that a circuit of several hops needs of it. */
  readonly described: boolean
}

/** The candidates, and the sample that is drawn from them. */
export interface Universe extends Opaque<"Universe"> {
  /** @internal */
  readonly sample: SampleName
  /** @internal */
  readonly parameters: Parameters
  /** @internal */
  readonly candidates: ReadonlyMap<string, Candidate>
  /** @internal The times between which the candidates are recent enough to change the sample by. */
  readonly live: readonly [from: number, until: number] | undefined
  /** @internal Until there is a consensus: whether to use a stored guard that was listed when last we looked. */
  readonly presumes?: (guard: LinkTarget) => boolean
  /** @internal The share of the candidates' weight that the user's rules allow. */
  readonly allowedShare: number
}

const DAY = 86_400_000

/** How far outside its lifetime a consensus is still "reasonably live". */
const TOLERANCE = DAY

/** How far the allowed share must cross its threshold for the sample to change, so that it does not flap. */
const HYSTERESIS = 0.05

const parametersOf = (params: Params.Params): Parameters => ({
  minUsable: params["guard-min-filtered-sample-size"],
  maxSize: params["guard-max-sample-size"],
  maxFraction: params["guard-max-sample-threshold-percent"] / 100,
  lifetime: params["guard-lifetime-days"] * DAY,
  confirmedLifetime: params["guard-confirmed-min-lifetime-days"] * DAY,
  removeUnlistedAfter: params["guard-remove-unlisted-guards-after-days"] * DAY,
  primaries: params["guard-n-primary-guards"],
  forData: params["guard-n-primary-guards-to-use"],
  forDirectory: params["guard-n-primary-dir-guards-to-use"],
  internetLikelyDown: params["guard-internet-likely-down-interval"] * 1000,
  connectTimeout: params["guard-nonprimary-guard-connect-timeout"] * 1000,
  idleTimeout: params["guard-nonprimary-guard-idle-timeout"] * 1000,
  pathBias: PathBias.parametersOf(params),
})

const byId = (candidates: ReadonlyArray<Candidate>) => new Map(candidates.map((one) => [one.id, one]))

const allowedShare = (candidates: ReadonlyArray<Candidate>): number => {
  const sum = (some: ReadonlyArray<Candidate>) => some.reduce((total, { weight }) => total + weight, 0)
  const [allowed, total] = [candidates.filter((one) => one.allowed), sum(candidates)]
  if (allowed.length === candidates.length) return 1
  return total > 0 ? sum(allowed) / total : allowed.length / candidates.length
}

/** Before any consensus: the stored guards that the rules are sure to allow. */
export const fromStored = (stored: GuardState, rules: Rules.Rules): Universe => ({
  sample: stored.restricted && rules.entry.length > 0 ? "restricted" : "default",
  parameters: parametersOf(Params.defaults),
  candidates: new Map(),
  live: undefined,
  presumes: (guard) => rules.entry.every((rule) => rule.allowsUnlisted?.(guard) === true),
  allowedShare: 1,
})

/** The guards of a consensus. Rules that leave few of them get a sample of their own. */
export const fromNetDir = (netDir: NetDir.NetDir, rules: Rules.Rules, wasRestricted: boolean): Universe => {
  const weigh = NetDir.weigher(netDir, "guard")
  const candidates = netDir.relays.filter(Relay.isGuard).map((relay) => ({
    id: relay.fingerprint,
    target: relay,
    weight: weigh(relay),
    allowed: Rules.allow(rules.entry, relay),
    described: Relay.isHop(relay),
  }))
  const share = allowedShare(candidates)
  const threshold = netDir.params["guard-meaningful-restriction-percent"] / 100
  const restricted = share < Math.min(1, threshold * (wasRestricted ? 1 + HYSTERESIS : 1 - HYSTERESIS))
  return {
    sample: restricted ? "restricted" : "default",
    parameters: parametersOf(netDir.params),
    candidates: byId(candidates),
    live: [netDir.header.validAfter - TOLERANCE, netDir.header.validUntil + TOLERANCE],
    allowedShare: share,
  }
}

/** A transport's arguments may be secret, so they are no part of what is stored. */
const bridgeId = ({ transport, endpoints, rsaIdentity }: LinkTarget): string =>
  [transport?.name, ...endpoints.map(Address.format), rsaIdentity && Bytes.toHex(rsaIdentity)]
    .filter(Boolean)
    .join(" ")

/** The user's bridges, all equally likely. Their descriptors are the caller's to fetch. */
export const fromBridges = (
  bridges: ReadonlyArray<LinkTarget>,
  rules: Rules.Rules,
  params: Params.Params = Params.defaults,
): Universe => {
  const candidates = bridges.map((target) => ({
    id: bridgeId(target),
    target,
    weight: 1,
    allowed: Rules.broken(rules.entry, target) === undefined,
    described: true,
  }))
  return {
    sample: "bridges",
    parameters: parametersOf(params),
    candidates: byId(candidates),
    live: [-Infinity, Infinity],
    allowedShare: allowedShare(candidates),
  }
}

/** Whether the candidates are recent enough for guards to be added to the sample, or dropped from it. */
export const isLive = (universe: Universe, now: number): boolean =>
  universe.live !== undefined && universe.live[0] <= now && now <= universe.live[1]

/** How to reach a guard: as the universe has it, or else as it was stored. */
export const targetOf = (universe: Universe, guard: SampledGuard): LinkTarget => {
  const ed25519Identity =
    guard.ed25519Identity === undefined ? undefined : Bytes.fromHex(guard.ed25519Identity)
  const target = universe.candidates.get(guard.id)?.target
  if (!target) return { endpoints: guard.endpoints, rsaIdentity: Bytes.fromHex(guard.id), ed25519Identity }
  // While a microdescriptor is on its way, the link must still prove the identity that we knew.
  return Relay.isRelay(target) && !Relay.isHop(target) ? { ...target, ed25519Identity } : target
}

/** Whether a guard is out of use for its path bias. It keeps its place in the sample, whose size is limited. */
export const drops = (universe: Universe, guard: SampledGuard): boolean =>
  PathBias.isDropped(guard.pathBias, universe.parameters.pathBias)

/** Whether a sampled guard is listed, allowed and not dropped. */
export const admits = (universe: Universe, guard: SampledGuard): boolean =>
  !drops(universe, guard) &&
  (universe.candidates.get(guard.id)?.allowed ??
    (guard.unlistedSince === undefined && universe.presumes?.(targetOf(universe, guard)) === true))
