/** What each client is made to do, through its SOCKS port. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { Connection } from "../../../../src/runtime/io/Connection.ts"
import * as SocksClient from "../../../../src/runtime/proxy/SocksClient.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { loopbackNetwork } from "../../../support/loopback.ts"
import { readUpTo } from "../../../support/relay-bench.ts"
import { eventually } from "../../network/index.ts"
import { run } from "../../network/system.ts"
import { curl, type MixedNetwork } from "../network.ts"

/** Nothing listens here, and the service has no such port. So BEGIN is never answered with CONNECTED. */
const CLOSED_PORT = 1

/** What a program sends before its proxy has answered. */
export const EARLY = Bytes.fromUtf8("early")

/** Enough for a few SENDMEs, and for full cells. */
const SIZE = 200_000

const exchange = (client: { readonly socksPort: number }, origin: string) =>
  curl(client, "-H", `Cookie: ${"x".repeat(2000)}`, `${origin}/bytes/${SIZE}`)

const dial = (port: number) => loopbackNetwork.dial({ address: "127.0.0.1", port })

/** A SOCKS 5 request with data behind it, which a client may send on at once. */
const speakEarly = (socksPort: number, host: string) =>
  Effect.gen(function* () {
    const proxy = yield* dial(socksPort)
    yield* proxy.write(Uint8Array.of(5, 1, 0))
    yield* readUpTo(proxy, 2)
    const request = Uint8Array.of(5, 1, 0, 3, host.length, ...Bytes.fromUtf8(host), 0, CLOSED_PORT)
    yield* proxy.write(Bytes.concat([request, EARLY]))
    yield* Effect.ignore(readUpTo(proxy))
  }).pipe(Effect.scoped)

/** Reads nothing of an endless download until the client has said XOFF, and then reads until it has said XON. */
const readLate = (socksPort: number, hasSaid: (message: "Xoff" | "Xon") => boolean) =>
  Effect.gen(function* () {
    const accepted = yield* Deferred.make<Connection>()
    const { port } = yield* loopbackNetwork.listen({ address: "127.0.0.1", port: 0 }, (socket) =>
      Effect.zipRight(Deferred.succeed(accepted, socket), Effect.never),
    )
    const request = { command: "CONNECT", host: "origin.test", port } as const
    const { connection } = yield* SocksClient.request(yield* dial(socksPort), request)
    yield* Effect.forkScoped(Effect.forever((yield* accepted).write(new Uint8Array(65_536))))
    const said = (message: "Xoff" | "Xon") =>
      eventually(
        message,
        Effect.sync(() => hasSaid(message)),
      )
    yield* said("Xoff")
    yield* Effect.repeat(connection.read, { until: () => hasSaid("Xon") })
  }).pipe(Effect.scoped)

export const visit = (
  { network }: MixedNetwork,
  client: { readonly socksPort: number },
  onion: string,
  hasSaid: (message: "Xoff" | "Xon") => boolean,
) =>
  Effect.gen(function* () {
    const { socksPort } = client
    yield* exchange(client, network.origin.http)
    yield* speakEarly(socksPort, "origin.test")
    yield* curl(client, `http://127.0.0.1:${network.origin.httpPort}/`)
    yield* run("tor-resolve", ["-p", String(socksPort), "origin.test"])
    yield* run("tor-resolve", ["-p", String(socksPort), "-x", "192.0.2.1"])
    yield* readLate(socksPort, hasSaid)
    yield* exchange(client, `http://${onion}`)
    yield* speakEarly(socksPort, onion)
    // All that was sent before this has come by its answer.
    yield* curl(client, `http://${onion}`)
  })
