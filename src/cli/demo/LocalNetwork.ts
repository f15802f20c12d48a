/** The simulator's relays and authorities on real sockets of this machine's loopback. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { DirectoryCache } from "../../protocol/relay/DirectoryCache.ts"
import * as RelayKeys from "../../protocol/relay/RelayKeys.ts"
import type { InputError, SocketError } from "../../runtime/errors.ts"
import * as Relay from "../../runtime/relay/Relay.ts"
import { Resolver } from "../../runtime/relay/Resolver.ts"
import type { Crypto } from "../../runtime/services/Crypto.ts"
import type { Entropy } from "../../runtime/services/Entropy.ts"
import type { Network } from "../../runtime/services/Network.ts"
import { Trace, type TraceEvent } from "../../runtime/services/Trace.ts"
import * as World from "../../runtime/services/World.ts"
import * as Authorities from "../../runtime/sim/Authorities.ts"
import * as Hosts from "../../runtime/sim/Hosts.ts"
import * as Keys from "../../runtime/sim/Keys.ts"
import * as RelayEntries from "../../runtime/sim/RelayEntries.ts"
import type { Endpoint } from "../../spec/Address.ts"
import type { NetworkDefinition } from "../../spec/NetworkDefinition.ts"

export interface Options {
  readonly authorities: ReadonlyArray<string>
  readonly relays: ReadonlyArray<string>
  /** The one place that the exits resolve and reach. */
  readonly site: Endpoint & { readonly name: string }
  readonly tap: (event: TraceEvent) => void
}

export interface LocalNetwork {
  readonly definition: NetworkDefinition
  readonly listings: ReadonlyArray<Authorities.Listing>
}

export const start = ({
  authorities,
  relays,
  site,
  tap,
}: Options): Effect.Effect<
  LocalNetwork,
  InputError | SocketError,
  Network | Entropy | Crypto | Scope.Scope
> =>
  Effect.gen(function* () {
    const world = yield* World.current
    const keys = Keys.make(world.suite, world.rng, RelayKeys.generateTls(world.suite, world.rng))
    const enrol = RelayEntries.make(keys)
    const resolver = Hosts.resolver([{ name: site.name, addresses: [site.address], ports: [] }])
    const onlyTheSite = {
      action: "accept",
      address: site.address,
      bits: 32,
      ports: [site.port, site.port],
    } as const
    // The consensus can be made only once every relay has its port.
    let current = (): DirectoryCache | undefined => undefined

    const launch = (role: RelayEntries.Role) => (nickname: string) =>
      Effect.gen(function* () {
        const member = yield* enrol(role, { nickname })
        const { endpoints } = yield* Relay.make({
          ...RelayEntries.relayOptions(member),
          endpoints: [{ address: "127.0.0.1", port: 0 }],
          exitPolicy: role === "relay" ? [onlyTheSite] : [],
          directory: () => current(),
          testing: true,
        }).pipe(Effect.provideService(Resolver, resolver), Effect.provideService(Trace, tap))
        return { member, endpoints, isListed: () => true }
      })

    const listings = [
      ...(yield* Effect.forEach(authorities, launch("authority"))),
      ...(yield* Effect.forEach(relays, launch("relay"))),
    ]
    const directory = Authorities.make(world, keys, listings)
    current = directory.current
    return { definition: { authorities: directory.authorities, fallbacks: [], testing: true }, listings }
  })
