/** Which visit a socket or a request belongs to. Nothing that the visitor sends has a say in it. */
import { hasProperty } from "effect/Predicate"
import type { OnionVisit } from "../../../io/Visit.ts"

const visits = new WeakMap<object, OnionVisit>()

/** Has `visitOf(subject)` give `visit`. */
export const record = (subject: object, visit: OnionVisit): void => void visits.set(subject, visit)

/**
 * The port and circuit by which a request came to an onion service, to limit by. It takes the `Request` of a
 * `fetch` handler, a request of `node:http`, or a socket. It gives `undefined` for what came another way.
 */
export const visitOf = (request: object): OnionVisit | undefined =>
  visits.get(request) ?? (hasProperty(request, "socket") ? visits.get(request.socket as object) : undefined)
