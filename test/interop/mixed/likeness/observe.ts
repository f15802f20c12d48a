/** Has one client start, fetch and visit an onion service, and tells what was seen of it. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { eventually } from "../../network/index.ts"
import type { MixedNetwork } from "../network.ts"
import { carries, factsAhead, factsOf } from "./facts.ts"
import { type Circuit, record } from "./recorder.ts"
import type { Service } from "./service.ts"
import { visit } from "./visit.ts"

export interface Client {
  readonly start: (mixed: MixedNetwork) => Effect.Effect<{ readonly socksPort: number }, unknown, Scope.Scope>
  /** Whether it has built what it builds ahead. Which circuit a request takes would otherwise be a race. */
  readonly isSettled: (circuits: ReadonlyArray<Circuit>) => boolean
}

export const observe = (mixed: MixedNetwork, service: Service, { isSettled, start }: Client) =>
  Effect.gen(function* () {
    const soFar = yield* record(mixed, service.owns)
    const until = (what: string, holds: Client["isSettled"]) =>
      eventually(
        what,
        Effect.sync(() => holds(soFar().circuits)),
      )
    const heard = service.listen()
    const ahead = yield* Effect.gen(function* () {
      const client = yield* start(mixed)
      yield* until("the circuits that are built ahead", isSettled)
      const facts = factsAhead(soFar())
      yield* visit(mixed, client, service.address, (tag) => soFar().circuits.some(carries(tag)))
      return facts
    }).pipe(Effect.scoped)
    yield* until("the end of each circuit", (circuits) => circuits.every(({ isOver }) => isOver))
    return { ...ahead, ...factsOf(soFar(), heard) }
  }).pipe(Effect.scoped)
