/** Finding a tor's control port. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import * as Address from "../../spec/Address.ts"
import { InputError } from "../errors.ts"
import { Network, type Socket, type SocketAddress } from "../services/Network.ts"
import { within } from "./ControlConnection.ts"
import { ControlError } from "./errors.ts"

/** A TCP port or a Unix socket. With neither, the usual places are tried. */
export interface ControlAddress {
  readonly port?: number | undefined
  /** An IP address. The default is 127.0.0.1. */
  readonly host?: string | undefined
  /** The path of a Unix socket. */
  readonly path?: string | undefined
}

const DIAL_TIMEOUT_MS = 10_000
/** Tor's, and Tor Browser's. */
const USUAL_PORTS = [9051, 9151]
const USUAL_SOCKETS = ["/run/tor/control", "/var/run/tor/control"]

const candidates = ({
  port,
  host,
  path,
}: ControlAddress): Either.Either<Array<SocketAddress>, InputError> => {
  const bad = (message: string): Either.Either<never, InputError> => Either.left(new InputError({ message }))
  if (path !== undefined)
    return path !== "" && (port ?? host) === undefined
      ? Either.right([{ path }])
      : bad("Give either a port or the path of a socket.")
  const address = host === undefined || host === "localhost" ? "127.0.0.1" : Address.normalize(host)
  if (address === undefined) return bad("Give the control port's host as an IP address.")
  if (port !== undefined)
    return Number.isInteger(port) && port > 0 && port < 65536
      ? Either.right([{ address, port }])
      : bad(`${port} is not a port: give one from 1 to 65535.`)
  const sockets = host === undefined ? USUAL_SOCKETS.map((usual) => ({ path: usual })) : []
  return Either.right([...USUAL_PORTS.map((usual) => ({ address, port: usual })), ...sockets])
}

/** The first address that answers. */
export const dial = (
  where: ControlAddress,
): Effect.Effect<Socket, ControlError | InputError, Network | Scope.Scope> =>
  Effect.gen(function* () {
    const network = yield* Network
    const failures: Array<string> = []
    for (const address of yield* candidates(where)) {
      const name = "path" in address ? address.path : Address.format(address)
      const socket = yield* network.dial(address).pipe(within(DIAL_TIMEOUT_MS, name), Effect.either)
      if (Either.isRight(socket)) return socket.right
      failures.push(socket.left.message)
    }
    const advice = "Start tor with ControlPort or ControlSocket set."
    return yield* new ControlError({
      reason: "unreachable",
      message: `Found no tor to control. ${failures.join(" ")} ${advice}`,
    })
  })
