/** `{ http }` and `{ fetch }` on a port of an onion service. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Runtime from "effect/Runtime"
import { loading } from "../../../io/Loading.ts"
import type { FetchSite, OnionHandler, ServeSite, Site } from "../../../io/Visit.ts"
import { socketHandler } from "../Handlers.ts"
import * as SiteServer from "./SiteServer.ts"
import * as Stalls from "./Stalls.ts"

const listenerOf = (site: Site): Effect.Effect<SiteServer.Listener> =>
  "http" in site && site.http !== undefined
    ? Effect.succeed(site.http)
    : Effect.map(
        Effect.promise(() => loading(import("./FetchListener.ts"))),
        (module) => module.listenerOf(site as FetchSite),
      )

/** All the streams of a port share one server, which the first of them makes. */
export const serveSite: ServeSite = (site, hostnames) => {
  let handler: OnionHandler | undefined
  const start = Effect.gen(function* () {
    const log = Runtime.runFork(yield* Effect.runtime<never>())
    const report = (thrown: unknown): void =>
      void log(Effect.logError("An onion service's handler failed.", Cause.die(thrown)))
    const listener = yield* listenerOf(site)
    return (handler ??= Stalls.limited(socketHandler(SiteServer.make(listener, hostnames, report))))
  })
  return (connection, visit) =>
    handler ? handler(connection, visit) : Effect.flatMap(start, (made) => made(connection, visit))
}
