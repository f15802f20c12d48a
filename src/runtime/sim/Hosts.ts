/** The destinations: their names, and the listeners that run the user's handlers. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Address from "../../spec/Address.ts"
import { InputError, type SocketError } from "../errors.ts"
import type { Connection } from "../io/Connection.ts"
import type { ResolverService } from "../relay/Resolver.ts"
import type { Handler, NetworkService, Socket } from "../services/Network.ts"

/** Serves one connection, which ends when it returns and is reset if it fails. */
export type RawHandler = (connection: Connection<SocketError>) => Effect.Effect<unknown, unknown, Scope.Scope>

export interface Host {
  readonly name: string
  readonly addresses: ReadonlyArray<string>
  readonly ports: ReadonlyArray<readonly [number, RawHandler]>
}

const canonical = (name: string): string => name.toLowerCase().replace(/\.$/, "")

/** A host, by default at an address of 198.18/16 (RFC 2544). A name that is an address is its address. */
export const make = (
  index: number,
  name: string,
  given: ReadonlyArray<string> | undefined,
  ports: Host["ports"],
): Effect.Effect<Host, InputError> => {
  const fallback = Address.normalize(name) ?? `198.18.${(index + 1) >> 8}.${(index + 1) & 255}`
  const addresses = (given ?? [fallback]).map((address) => Address.normalize(address) ?? "")
  if (addresses.length === 0 || addresses.some((address) => !address || Address.isLoopback(address)))
    return new InputError({ message: `The host ${name} needs IP addresses, and none of loopback.` })
  if (ports.some(([port]) => !(Number.isInteger(port) && port >= 1 && port <= 65535)))
    return new InputError({ message: `The ports of ${name} must be from 1 to 65535.` })
  return Effect.succeed({ name: canonical(name), addresses, ports })
}

/** The DNS table. */
export const resolver = (hosts: ReadonlyArray<Host>): ResolverService => ({
  lookup: (name) => Effect.sync(() => hosts.find((host) => host.name === canonical(name))?.addresses ?? []),
  reverse: (address) =>
    Effect.sync(() => hosts.find((host) => host.addresses.includes(address) && host.name !== address)?.name),
})

/** A handler that cannot fail: its peer sees a reset instead. */
export const guarded =
  (handler: RawHandler): Handler<Socket> =>
  (socket) =>
    Effect.suspend(() => handler(socket)).pipe(
      Effect.onError(() => socket.abort),
      Effect.ignore,
    )

/** Listens on each of a host's ports. */
export const serve = (
  network: NetworkService,
  host: Host,
): Effect.Effect<unknown, SocketError, Scope.Scope> =>
  Effect.forEach(host.ports, ([port, handler]) => network.listen({ address: "::", port }, guarded(handler)))
