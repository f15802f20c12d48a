/** Which relays are vanguards, and for how long (vanguards-spec, "Selecting Relays"), with Arti's figures. */
import * as Either from "effect/Either"
import * as Params from "../../spec/document/Params.ts"
import { type Layers, MAX_VANGUARDS, type Vanguard } from "../../spec/stored/VanguardState.ts"
import * as Rng from "../Rng.ts"
import * as NetDir from "./NetDir.ts"
import * as Relay from "./Relay.ts"
import * as Rules from "./Rules.ts"
import * as Selector from "./Selector.ts"
import type { Step } from "./VanguardFailures.ts"
import type { Mode } from "./Vanguards.ts"

type Layer = 2 | 3

/** The relays that vanguards are drawn from. */
export const KIND: Selector.Kind & { readonly position: "middle" } = { position: "middle", stable: true }

/** The layers that each mode has. */
export const LAYERS: Readonly<Record<Mode, ReadonlyArray<Layer>>> = { none: [], lite: [2], full: [2, 3] }

/** How long a consensus is still used after it has expired, in ms. */
const STALE = 86_400_000

/** The least and the greatest, in seconds. Bounds that contradict each other give way to the defaults. */
const lifetimes = (params: Params.Params, layer: Layer): readonly [number, number] => {
  const [least, most] = [params[`guard-hs-l${layer}-lifetime-min`], params[`guard-hs-l${layer}-lifetime-max`]]
  return least <= most ? [least, most] : lifetimes(Params.defaults, layer)
}

/** A late microdescriptor does not cost a vanguard its place: a cache could withhold it to force a change. */
const isSuitable = (selector: Selector.Selector, relay: Relay.Relay): boolean =>
  Selector.fits(selector, KIND, relay) ||
  (Relay.isUsable(relay) && Relay.has(relay, "Fast") && Relay.has(relay, "Stable"))

const relaysOf = (vanguards: ReadonlyArray<Vanguard>, { netDir }: Selector.Selector) =>
  vanguards.flatMap(({ fingerprint }) => NetDir.byFingerprint(netDir, fingerprint) ?? [])

/**
 * One that the user's rules forbid stays in its layer, and another stands in for it. If it were dropped, two
 * processes with different rules would replace each other's vanguards without end.
 */
const allowed = (vanguards: ReadonlyArray<Vanguard>, selector: Selector.Selector) =>
  relaysOf(vanguards, selector).filter((relay) => Rules.allow(selector.rules.middle, relay))

const maintainLayer = (
  before: ReadonlyArray<Vanguard>,
  layer: Layer,
  selector: Selector.Selector,
  rng: Rng.Rng,
  clock: number,
): ReadonlyArray<Vanguard> => {
  const { netDir } = selector
  const { validAfter, validUntil } = netDir.header
  const within = (latest: number) => Math.min(Math.max(Math.floor(clock), validAfter), latest)
  const [now, start] = [within(validUntil), within(validUntil + STALE)]
  const [least, most] = lifetimes(netDir.params, layer)
  // The greater of two draws is mostly long, so that an attacker must wait long to be chosen, but is hard to predict.
  const lifetime = () => Math.max(Rng.between(rng, least, most), Rng.between(rng, least, most)) * 1000
  const kept = before.filter(({ expiresAt, fingerprint }) => {
    const relay = NetDir.byFingerprint(netDir, fingerprint)
    return now < expiresAt && relay && isSuitable(selector, relay)
  })
  const missing = netDir.params[`guard-hs-l${layer}-number`] - allowed(kept, selector).length
  const next = [...kept]
  while (next.length < Math.min(kept.length + missing, MAX_VANGUARDS)) {
    const relay = Selector.pick(selector, rng, { ...KIND, otherThan: relaysOf(next, selector) })
    if (Either.isLeft(relay)) break
    next.push({ fingerprint: relay.right.fingerprint, expiresAt: start + lifetime() })
  }
  return kept.length === before.length && next.length === before.length ? before : next
}

/**
 * Replaces the vanguards that have expired, left the consensus or lost their flags. If there are none such,
 * it gives the same object. The clock is believed only as far as the consensus bears it out, so a wrong one
 * can end a term three hours early, or make it a day longer, and no more.
 */
export const maintain = (
  before: Layers,
  mode: Mode,
  selector: Selector.Selector,
  rng: Rng.Rng,
  clock: number,
): Layers =>
  LAYERS[mode].reduce((layers, layer) => {
    const name = `layer${layer}` as const
    const next = maintainLayer(layers[name], layer, selector, rng, clock)
    return next === layers[name] ? layers : { ...layers, [name]: next }
  }, before)

/** For each hop that the mode fixes, from the second on: the vanguards that a circuit can go through now. */
export type InUse = ReadonlyArray<ReadonlyArray<Relay.Hop>>

export const inUse = (layers: Layers, mode: Mode, selector: Selector.Selector): InUse =>
  LAYERS[mode].map((layer) =>
    allowed(layers[`layer${layer}`], selector)
      .slice(0, selector.netDir.params[`guard-hs-l${layer}-number`])
      .filter(Relay.isHop)
      .filter((relay) => isSuitable(selector, relay)),
  )

/** Whether a step to this position of a path is one to a vanguard, from the layer before. The guard's is 0. */
export const hasStep = ({ layer2, layer3 }: Layers, { from, to }: Step, position: number): boolean => {
  const has = (layer: ReadonlyArray<Vanguard>, id: string) =>
    layer.some(({ fingerprint }) => fingerprint === id)
  return position === 1 ? has(layer2, to) : position === 2 && has(layer2, from) && has(layer3, to)
}
