/**
 * Keeps within the rate at which a guard lets one address create circuits (`DoSCircuitCreation` in
 * param-spec §9). The guard has a token bucket for each address, and bans one that empties it while it has
 * several links open. So all our links to a guard, in every process, draw on one stored copy of that bucket.
 * A link that is alone may go beyond the rate, as the guard allows, and the next link then waits.
 */
import { defaults, type Params } from "../../spec/document/Params.ts"
import type { Bucket, CircuitRates, Holder } from "../../spec/stored/CircuitRates.ts"

/** How often a link renews its entry in the bucket, and after how long an entry expires. In ms. */
export const RENEWAL: number = 120_000
const LIFETIME = 300_000

/** How long a link that is alone may go beyond the rate before it looks for others again. */
const FREE_RUN = 2000

/** How long its last CREATEs may take to arrive. */
const IN_FLIGHT = 2000

/**
 * The longest that tokens can be borrowed ahead. A stored bucket that is deeper in debt is cut back to this.
 */
const MAX_DEBT = 120_000

/** The guard's limits. */
export interface Limits {
  /** CREATEs a second. */
  readonly rate: number
  readonly burst: number
  /** An address with fewer links is not limited. */
  readonly minConnections: number
}

/** The figures in a consensus. */
export const figuresOf = (params: Params): Limits => ({
  rate: params.DoSCircuitCreationRate,
  burst: params.DoSCircuitCreationBurst,
  minConnections: params.DoSCircuitCreationMinConnections,
})

/** The public network's limits in 2026, for a client that has no consensus yet. */
const ASSUMED: Limits = { rate: 2, burst: 60, minConnections: 2 }

/** The limits to keep to, if any. Relays enforce theirs also on a client that has no consensus yet. */
export const limitsOf = (params: Params): Limits | undefined =>
  params === defaults ? ASSUMED : params.DoSCircuitCreationEnabled ? figuresOf(params) : undefined

/** No guard in use. */
export const empty: CircuitRates = { version: 1, guards: {} }

/** A link's report of the tokens that it holds, and its request for more. */
export interface Request {
  readonly guard: string
  readonly link: string
  /** The CREATEs that it may still send, and those that have no answer yet. */
  readonly unspent: number
  readonly unanswered: number
  /** How many more it needs now. `undefined` takes a link that has closed off the list, and frees what it has not spent. */
  readonly wanted: number | undefined
}

/** What a link may do. Times are in ms from now. */
export interface Grant {
  /** So many more CREATEs, once `wait` is over. */
  readonly tokens: number
  readonly wait: number
  /** For this long it may send any number, because it is the only link. */
  readonly freeRun: number
}

const NOTHING: Grant = { tokens: 0, wait: 0, freeRun: 0 }

/** The guard bans at the last token, and refills in whole seconds. A tenth is left for others at our address. */
const capacityOf = ({ burst, rate }: Limits): number => Math.max(1, Math.floor(0.9 * burst) - rate - 1)

const heldBy = (links: Bucket["links"]): number =>
  Object.values(links).reduce((sum, { held }) => sum + held, 0)

/**
 * The bucket as it is now. Tokens that links hold could be spent at any time, so they count against its
 * capacity.
 */
const refilled = (bucket: Bucket, limits: Limits, now: number): Bucket => {
  // A time that lies further ahead than we ever write is from before the clock was set back.
  const at = bucket.at > now + FREE_RUN + IN_FLIGHT ? now : Math.max(bucket.at, now)
  const earned = (Math.max(0, now - bucket.at) * limits.rate) / 1000
  const tokens = Math.min(bucket.tokens + earned, capacityOf(limits) - heldBy(bucket.links))
  const isAlive = ({ until }: Holder): boolean => now < until && until <= now + 2 * LIFETIME
  return {
    tokens: Math.max(tokens, (-MAX_DEBT * limits.rate) / 1000),
    at,
    links: Object.fromEntries(Object.entries(bucket.links).filter(([, holder]) => isAlive(holder))),
  }
}

const grantFrom = (bucket: Bucket, limits: Limits, wanted: number, isAlone: boolean, now: number): Grant => {
  const ready = bucket.at > now ? 0 : Math.floor(bucket.tokens)
  if (ready >= wanted) {
    // Grant some spare tokens, so that most CREATEs need no write to the file. At least half stay for other
    // links.
    const spare = Math.floor(capacityOf(limits) / 2) - heldBy(bucket.links) - wanted
    return { ...NOTHING, tokens: Math.min(ready, wanted + Math.max(0, isAlone ? spare : Math.min(1, spare))) }
  }
  if (wanted === 0) return NOTHING
  if (isAlone && limits.minConnections > 1) return { ...NOTHING, freeRun: FREE_RUN }
  if (ready > 0) return { ...NOTHING, tokens: ready }
  // One at a time, so that the links take turns.
  const wait = bucket.at - now + (1000 * (1 - bucket.tokens)) / limits.rate
  return { ...NOTHING, tokens: 1, wait: Math.ceil(wait) }
}

const settle = (bucket: Bucket, limits: Limits, request: Request, now: number): readonly [Bucket, Grant] => {
  const { [request.link]: own, ...others } = bucket.links
  const { unanswered, unspent, wanted } = request
  if (wanted === undefined) {
    const freed = Math.min(unspent, own?.held ?? 0)
    return [{ ...bucket, tokens: bucket.tokens + freed, links: others }, NOTHING]
  }
  const held = unspent + unanswered
  const holding = (count: number) => ({ ...others, [request.link]: { held: count, until: now + LIFETIME } })
  const isAlone = Object.keys(others).length === 0
  const grant = grantFrom({ ...bucket, links: holding(held) }, limits, wanted, isAlone, now)
  return grant.freeRun > 0
    ? [{ tokens: 0, at: now + FREE_RUN + IN_FLIGHT, links: holding(held) }, grant]
    : [{ ...bucket, tokens: bucket.tokens - grant.tokens, links: holding(held + grant.tokens) }, grant]
}

/** Answers one link's request. Guards that have no link and a full bucket are forgotten. */
export const step = (
  stored: CircuitRates,
  limits: Limits,
  request: Request,
  now: number,
): readonly [CircuitRates, Grant] => {
  const full: Bucket = { tokens: capacityOf(limits), at: now, links: {} }
  const guards = new Map(
    Object.entries(stored.guards).map(([guard, bucket]) => [guard, refilled(bucket, limits, now)]),
  )
  const [bucket, grant] = settle(guards.get(request.guard) ?? full, limits, request, now)
  const kept = [...guards.set(request.guard, bucket)].filter(
    ([, { links, tokens }]) => tokens < full.tokens || Object.keys(links).length > 0,
  )
  return [{ version: 1, guards: Object.fromEntries(kept) }, grant]
}
