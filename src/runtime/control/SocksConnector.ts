/** A `Connector` over a tor's SOCKS port. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Address from "../../spec/Address.ts"
import type { PortSetting } from "../../spec/control/Answers.ts"
import { parseHost, reverseName } from "../client/Destination.ts"
import { inRange } from "../client/Options.ts"
import { ClosedError, InputError, type SocketError, type TorError } from "../errors.ts"
import type { Connector, RequestOptions } from "../io/Connector.ts"
import * as SocksClient from "../proxy/SocksClient.ts"
import type { NetworkService, SocketAddress } from "../services/Network.ts"
import * as Config from "./Config.ts"
import { type Call, type ControlConnection, within } from "./ControlConnection.ts"
import * as Info from "./Info.ts"
import { NETWORK_TIMEOUT_MS } from "./Methods.ts"

/** How to reach hosts through a tor. */
export interface ThroughOptions {
  /** Its SOCKS port as seen from here. By default, the first that tor lists. */
  readonly socks?: SocketAddress | undefined
}

/** Which of tor's listeners can be dialled from here, given the address of its control port. */
const reachable = (
  listeners: ReadonlyArray<SocketAddress>,
  control: string | undefined,
): SocketAddress | undefined => {
  const isHere = control === undefined || Address.isLoopback(control)
  return listeners.flatMap((listener): Array<SocketAddress> => {
    // Another machine's loopback is not ours: whoever listens on that port here would get the traffic.
    if ("path" in listener || Address.isLoopback(listener.address)) return isHere ? [listener] : []
    if (listener.address === "0.0.0.0") return [{ ...listener, address: isHere ? "127.0.0.1" : control }]
    return [listener.address === "::" ? { ...listener, address: isHere ? "::1" : control } : listener]
  })[0]
}

/** Whether a line that may be this port's has tor ignore the credentials that keep streams apart. */
const ignoresIsolation = (socks: SocketAddress, line: PortSetting): boolean =>
  line.flags.some((flag) => /^NoIsolateSOCKSAuths?$/i.test(flag)) &&
  ("path" in line
    ? "path" in socks && socks.path === line.path
    : "port" in socks && [socks.port, "auto"].includes(line.port))

/** `control` is the IP address of the control port, if it has one. */
export const connector = (
  connection: ControlConnection,
  network: NetworkService,
  control: string | undefined,
  options: ThroughOptions = {},
): Call<Connector, Scope.Scope> =>
  Effect.gen(function* () {
    const socks = options.socks ?? reachable(yield* Info.make(connection).listeners("socks"), control)
    if (!socks)
      return yield* new InputError({ message: "Tor has no SOCKS port that can be reached from here." })
    const isolates = !(yield* Config.make(connection).ports("socks")).some((line) =>
      ignoresIsolation(socks, line),
    )

    // Whoever sent the NEWNYM, connections from before it must not be used again.
    let epoch = 0
    let lost: ClosedError | undefined
    yield* connection.listen({
      names: ["SIGNAL"],
      onEvent: (event) => void (epoch += Number(event._tag === "SIGNAL" && event.signal === "NEWNYM")),
      onError: ({ message }) => void (lost = new ClosedError({ message })),
    })
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => (lost ??= new ClosedError({ message: "The client has been closed." }))),
    )

    const request = (
      command: SocksClient.Request["command"],
      given: string,
      port: number,
      { isolation }: RequestOptions = {},
    ): Effect.Effect<SocksClient.Answer<SocketError>, TorError, Scope.Scope> =>
      Effect.gen(function* () {
        // Once tor is gone, another program may take its port.
        if (lost) return yield* lost
        if (isolation !== undefined && !isolates)
          return yield* new InputError({
            message: "Tor's SOCKS port has NoIsolateSOCKSAuth, so it cannot isolate requests.",
          })
        // Tor has its own rule on private addresses.
        const host = (yield* parseHost(given, true)).text
        const socket = yield* network.dial(socks)
        const credentials = isolation === undefined ? undefined : SocksClient.isolatedBy(isolation)
        return yield* SocksClient.request(socket, { command, host, port, credentials }).pipe(
          Effect.filterOrFail(
            ({ status }) => status === "SUCCEEDED",
            ({ status }) => SocksClient.refusal(status),
          ),
          Effect.onError(() => socket.abort),
        )
      }).pipe(within(NETWORK_TIMEOUT_MS, "tor's SOCKS port"))
    const lookup =
      (command: "RESOLVE" | "RESOLVE_PTR"): Connector["resolve"] =>
      (name, given) =>
        Effect.scoped(Effect.map(request(command, name, 0, given), ({ host }) => [host]))

    return {
      connect: (host, port, given) =>
        Effect.flatMap(inRange("The port", port, 1, 65535), () => request("CONNECT", host, port, given)).pipe(
          Effect.map((answer) => answer.connection),
        ),
      resolve: lookup("RESOLVE"),
      reverse: (address, given) =>
        Effect.flatMap(reverseName(address), () => lookup("RESOLVE_PTR")(address, given)),
      epoch: () => epoch,
    }
  })
