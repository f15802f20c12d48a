/** What is asked of an exit on one circuit: a stream, or a look-up (tor-spec §6.2, §6.4). */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import * as Relay from "../../protocol/path/Relay.ts"
import { isResolvable } from "../../protocol/relay/ExitStreams.ts"
import * as Address from "../../spec/Address.ts"
import * as PortPolicy from "../../spec/document/PortPolicy.ts"
import { BeginFlag } from "../../spec/RelayMessage.ts"
import type { ClientCircuit } from "../circuit/ClientCircuit.ts"
import { streamError } from "../circuit/TorStream.ts"
import type { Outgoing } from "../circuit/Tunnel.ts"
import { InputError, type TorError } from "../errors.ts"
import * as Destination from "./Destination.ts"

const notForExits = (): InputError =>
  new InputError({
    message: "An onion address has no IP address and is never sent to an exit: connect to it by name.",
  })

/** As C tor sets them: an address rules out the other family, and a name may be IPv6 only at an exit that has it. */
const flagsFor = (circuit: ClientCircuit, { kind }: Destination.Host, port: number): number | undefined => {
  if (kind === "ipv6") return BeginFlag.IPV6_OKAY | BeginFlag.IPV4_NOT_OKAY
  const exit = circuit.hops.at(-1)?.target
  const hasIpv6 = exit !== undefined && Relay.isRelay(exit) && PortPolicy.allows(exit.policy6, port)
  return kind === "name" && hasIpv6 ? BeginFlag.IPV6_OKAY : undefined
}

/** Sends BEGIN. */
export const begin = (
  circuit: ClientCircuit,
  host: Destination.Host,
  port: number,
): Effect.Effect<Outgoing, TorError, Scope.Scope> =>
  host.kind === "onion"
    ? Effect.fail(notForExits())
    : circuit
        .tunnel()
        .open({ _tag: "Begin", target: { host: host.text, port }, flags: flagsFor(circuit, host, port) })

/** A look-up: its answer if that needs no exit, or else how to ask one. An empty answer is a final no. */
export type Lookup =
  ReadonlyArray<string> | ((circuit: ClientCircuit) => Effect.Effect<ReadonlyArray<string>, TorError>)

/** Fails if a look-up found nothing. */
export const nonEmpty = (found: ReadonlyArray<string>): Effect.Effect<ReadonlyArray<string>, TorError> =>
  found.length > 0 ? Effect.succeed(found) : Effect.fail(streamError("RESOLVEFAILED"))

const ask =
  (name: string, wanted: "names" | "addresses", testing: boolean): Lookup =>
  (circuit) =>
    Effect.flatMap(circuit.tunnel().resolve(name), (answers) => {
      const found = answers.flatMap((answer) => {
        // Whoever owns the address chooses these bytes, and they may end up in a terminal or a page.
        if (wanted === "names")
          return answer._tag === "Name" && isResolvable(answer.name) ? [answer.name] : []
        // A private address from an exit could turn the program against its own network.
        return (answer._tag === "Ipv4" || answer._tag === "Ipv6") &&
          (testing || !Address.isPrivate(answer.address))
          ? [answer.address]
          : []
      })
      return answers.some(({ _tag }) => _tag === "PermanentError") ? Effect.succeed(found) : nonEmpty(found)
    })

/** The addresses of a name. */
export const resolve = (name: string, testing: boolean): Either.Either<Lookup, InputError> =>
  Either.flatMap(Destination.parseHost(name, testing), ({ kind, text }) =>
    kind === "onion"
      ? Either.left(notForExits())
      : Either.right(kind === "name" ? ask(text, "addresses", testing) : [text]),
  )

/** The names of an address. */
export const reverse = (address: string, testing: boolean): Either.Either<Lookup, InputError> =>
  Either.flatMap(Destination.parseHost(address, testing), ({ text }) =>
    Either.map(Destination.reverseName(text), (name) => ask(name, "names", testing)),
  )
