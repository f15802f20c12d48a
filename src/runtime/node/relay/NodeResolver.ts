/** An exit's DNS on Node. It asks name servers only: `/etc/hosts` is the operator's, not the clients'. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as dns from "node:dns/promises"
import * as Address from "../../../spec/Address.ts"
import type { SocketError } from "../../errors.ts"
import { Resolver } from "../../relay/Resolver.ts"
import { socketError } from "../net/NodeSocket.ts"

/** For each of two tries, in ms. */
const QUERY_TIMEOUT = 5000

/** The answers that say "there is none", not "try again". */
const NO_RECORD: ReadonlyArray<unknown> = [dns.NOTFOUND, dns.NODATA, dns.BADNAME]

const query = (ask: () => Promise<Array<string>>): Effect.Effect<ReadonlyArray<string>, SocketError> =>
  Effect.tryPromise({ try: ask, catch: (error) => error as NodeJS.ErrnoException }).pipe(
    Effect.catchAll((error) =>
      NO_RECORD.includes(error.code) ? Effect.succeed([]) : Effect.fail(socketError("look up a name", error)),
    ),
  )

/** Looks names up at `servers`, by default those of this machine. */
export const layerResolver = (
  options: { readonly servers?: ReadonlyArray<string> | undefined } = {},
): Layer.Layer<Resolver> =>
  Layer.scoped(
    Resolver,
    Effect.gen(function* () {
      const resolver = new dns.Resolver({ timeout: QUERY_TIMEOUT, tries: 2 })
      if (options.servers) resolver.setServers([...options.servers])
      yield* Effect.addFinalizer(() => Effect.sync(() => resolver.cancel()))
      return {
        lookup: (name) =>
          Effect.gen(function* () {
            const queries = [query(() => resolver.resolve4(name)), query(() => resolver.resolve6(name))]
            const [failures, answers] = yield* Effect.partition(queries, (one) => one, { concurrency: 2 })
            const addresses = answers.flat().flatMap((text) => Address.normalize(text) ?? [])
            // Some servers fail on one family only.
            return addresses.length === 0 && failures[0] ? yield* failures[0] : addresses
          }),
        reverse: (address) =>
          Effect.map(
            query(() => resolver.reverse(address)),
            ([name]) => name,
          ),
      }
    }),
  )
