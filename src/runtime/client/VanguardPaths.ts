/**
 * Keeps a client's vanguards, and chooses the hops of its onion circuits through them. Its visits and its
 * services have separate ones, so that neither shows or changes those of the other.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as OnionPath from "../../protocol/path/OnionPath.ts"
import * as Relay from "../../protocol/path/Relay.ts"
import * as VanguardFailures from "../../protocol/path/VanguardFailures.ts"
import * as Vanguards from "../../protocol/path/Vanguards.ts"
import * as VanguardSets from "../../protocol/path/VanguardSets.ts"
import type { HopTarget } from "../../protocol/Target.ts"
import * as Bytes from "../../spec/Bytes.ts"
import { type Layers, noLayers } from "../../spec/stored/VanguardState.ts"
import type { View } from "../directory/Directory.ts"
import type { StorageError } from "../errors.ts"
import type { Entropy } from "../services/Entropy.ts"
import type { Storage } from "../services/Storage.ts"
import type { World } from "../services/World.ts"
import type { Settings } from "./Options.ts"
import * as VanguardStore from "./VanguardStore.ts"

/** `last` is unset for a client's rendezvous circuit, whose last hop is of our own choice. */
export interface VanguardPaths {
  /**
   * Brings the vanguards up to date, and gives how many a path has. It comes before each choice below, and
   * fails if stored ones cannot be read.
   */
  readonly maintain: (view: View, side: Vanguards.Side) => Effect.Effect<number, StorageError>
  /** The hops after the guard, up to the last. */
  readonly whole: (
    view: View,
    purpose: Vanguards.Purpose,
    first: HopTarget,
    last?: HopTarget,
  ) => OnionPath.Hops
  /** The hops after the guard of a stem: a circuit that is built before its last hop is known. */
  readonly stem: (view: View, side: Vanguards.Side, first: HopTarget) => OnionPath.Hops
  /**
   * The hops to add to a stem, which begins with its guard: one at most. It fails if the stem does not suit.
   */
  readonly finish: (
    view: View,
    purpose: Vanguards.Purpose,
    stem: ReadonlyArray<HopTarget>,
    last?: HopTarget,
  ) => OnionPath.Hops
  /** Whether a stem still goes through the vanguards that a new one would be drawn from. */
  readonly isCurrent: (view: View, side: Vanguards.Side, stem: ReadonlyArray<HopTarget>) => boolean
  /** `from` could not extend a circuit to this hop. The guard's `position` is 0. */
  readonly failed: (hop: HopTarget, position: number, from: HopTarget) => void
  /** `from` has extended a circuit to this hop. */
  readonly reached: (hop: HopTarget, position: number, from: HopTarget) => void
  /**
   * The user has asked for a new identity for all requests. As in C tor, visits get new lite vanguards, and
   * full ones stay. So do a service's: its address links its circuits anyway, and each draw is a chance for
   * an attacker.
   */
  readonly newIdentity: () => void
}

/** The least time between two draws for a new identity, in ms: C tor's MAX_SIGNEWNYM_RATE. */
const NEW_IDENTITY_INTERVAL = 10_000

/** What one side keeps in memory. */
interface Kept {
  /** As of the last `maintain`, so that a build that is under way finds the vanguards that were readied for it. */
  mode: Vanguards.Mode
  lite: Layers
  failures: VanguardFailures.Failures
  lastStem: ReadonlyArray<HopTarget>
}

const UNUSED: Readonly<Kept> = { mode: "lite", lite: noLayers, failures: VanguardFailures.none, lastStem: [] }

const idOf = (hop: HopTarget): string => (Relay.isRelay(hop) ? hop.fingerprint : Bytes.toHex(hop.rsaIdentity))

const stepOf = (from: HopTarget, to: HopTarget): VanguardFailures.Step => ({ from: idOf(from), to: idOf(to) })

export const make = (
  { monotonic, now, rng }: Pick<World, "monotonic" | "now" | "rng">,
  settings: Pick<Settings, "vanguards">,
): Effect.Effect<VanguardPaths, never, Storage | Entropy> =>
  Effect.map(VanguardStore.make(monotonic), (full): VanguardPaths => {
    const sides: Record<Vanguards.Side, Kept> = { client: { ...UNUSED }, service: { ...UNUSED } }
    /** It stays so when the service closes, since its guards stay too. */
    let isHosting = false
    let wantsNewIdentity = false
    let nextIdentityAt = 0

    const layersOf = (side: Vanguards.Side): Layers =>
      sides[side].mode === "full" ? full.layers(side) : sides[side].lite

    const choices = ({ selector }: View, side: Vanguards.Side): OnionPath.Choices => ({
      selector,
      rng,
      layers: VanguardSets.inUse(layersOf(side), sides[side].mode, selector),
      isPassedOver: (from, to) =>
        VanguardFailures.isPassedOver(sides[side].failures, stepOf(from, to), monotonic()),
    })

    const maintain: VanguardPaths["maintain"] = Effect.fnUntraced(function* ({ selector }, side) {
      isHosting ||= side === "service"
      const kept = sides[side]
      const mode = Vanguards.modeOf(selector.netDir.params, settings.vanguards, isHosting)
      const change = (layers: Layers) => VanguardSets.maintain(layers, mode, selector, rng, now())
      if (side === "client" && wantsNewIdentity && monotonic() >= nextIdentityAt) {
        kept.lite = noLayers
        wantsNewIdentity = false
        nextIdentityAt = monotonic() + NEW_IDENTITY_INTERVAL
      }
      if (mode === "full") yield* full.update(side, change)
      else kept.lite = change(kept.lite)
      const warning = Vanguards.warning(kept.mode, mode)
      kept.mode = mode
      if (warning) yield* Effect.logWarning(warning)
      return VanguardSets.LAYERS[mode].length
    })

    const noting =
      (note: typeof VanguardFailures.failed) => (hop: HopTarget, position: number, from: HopTarget) => {
        const step = stepOf(from, hop)
        for (const side of ["client", "service"] as const)
          if (VanguardSets.hasStep(layersOf(side), step, position))
            sides[side].failures = note(sides[side].failures, step, monotonic())
      }

    return {
      maintain,
      whole: (view, purpose, first, last) =>
        OnionPath.whole(choices(view, Vanguards.sideOf(purpose)), purpose, first, last),
      stem: (view, side, first) => {
        const hops = OnionPath.stem(choices(view, side), side, first, sides[side].lastStem)
        if (Either.isRight(hops)) sides[side].lastStem = hops.right
        return hops
      },
      finish: (view, purpose, stem, last) =>
        OnionPath.finish(choices(view, Vanguards.sideOf(purpose)), stem, last),
      isCurrent: (view, side, stem) => OnionPath.isCurrent(choices(view, side).layers, stem),
      failed: noting(VanguardFailures.failed),
      reached: noting(VanguardFailures.reached),
      newIdentity: () => void (wantsNewIdentity = true),
    }
  })
