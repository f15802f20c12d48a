/** Which relays can be introduction and rendezvous points (rend-spec §3.1 and §4.1). */
import type * as Either from "effect/Either"
import type { Rejection } from "../Rejection.ts"
import type { Rng } from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"
import type * as Relay from "./Relay.ts"
import * as Selector from "./Selector.ts"

type Point = Selector.Kind & { readonly position: "onion" }

const point = (protocol: string, version: number): Point => ({
  position: "onion",
  stable: true,
  offering: {
    name: `the need for ${protocol}=${version} and an Ed25519 identity`,
    allows: (relay) => relay.supports(protocol, version) && relay.ed25519Identity !== undefined,
  },
})

/** The relays that a client may choose as its rendezvous point. */
export const RENDEZVOUS: Point = point("HSRend", 2)

const INTRODUCTION = point("HSIntro", 4)

/** Picks an introduction point for a service. */
export const introductionPoint = (
  selector: Selector.Selector,
  rng: Rng,
  otherThan: ReadonlyArray<LinkTarget> = [],
): Either.Either<Relay.Hop, Rejection> => Selector.pick(selector, rng, { ...INTRODUCTION, otherThan })
