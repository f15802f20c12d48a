import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { createServer } from "node:http"
import { layerHttp } from "../../runtime/node/http/NodeHttp.ts"
import { layerServices } from "../../runtime/node/NodeServices.ts"
import { socketHandler } from "../../runtime/node/onion/Handlers.ts"
import { withDuplex } from "../../runtime/node/sim/WebHost.ts"
import { Network } from "../../runtime/services/Network.ts"
import { memoryStorage, Storage } from "../../runtime/services/Storage.ts"
import { Trace } from "../../runtime/services/Trace.ts"
import * as Hosts from "../../runtime/sim/Hosts.ts"
import { TorClient, type TorClientService } from "../../runtime/TorClient.ts"
import * as Address from "../../spec/Address.ts"
import * as Cli from "../Cli.ts"
import * as Layers from "../demo/Layers.ts"
import * as LocalNetwork from "../demo/LocalNetwork.ts"
import * as Output from "../Output.ts"

const AUTHORITIES = ["north", "south", "west"]
const RELAYS = ["alder", "birch", "cedar", "elm", "hazel", "larch", "maple"]
const POSITIONS = ["guard", "middle", "exit"]
const LAYERS = ["3 layers", "2 layers", "1 layer", "clear"]
const SITE = "example.test"

const step = (number: number, title: string) => Output.heading(`${number}. ${title}`)
const say = (...lines: ReadonlyArray<string>) => Output.line(lines.map((line) => `   ${line}`).join("\n"))

const page = (text: string) => createServer((_, response) => response.end(text))

const get = (fetch: TorClientService["fetch"], url: string) =>
  Effect.gen(function* () {
    const response = yield* fetch(url)
    const text = yield* Effect.tryPromise(() => response.text())
    yield* say(`${response.status} ${response.statusText}: ${text}`)
  })

const tour = Effect.gen(function* () {
  yield* Output.line("A small Tor network inside this process. Nothing leaves this machine.")

  yield* step(1, "Start relays and a web server")
  const server = page("Hello from the far side of three hops.")
  const handler = Hosts.guarded(withDuplex((socket) => server.emit("connection", socket)))
  const site = yield* (yield* Network).listen({ address: "127.0.0.1", port: 0 }, handler)
  const layers = Layers.watch()
  const { definition, listings } = yield* LocalNetwork.start({
    authorities: AUTHORITIES,
    relays: RELAYS,
    site: { ...site, name: SITE },
    tap: layers.atRelay,
  })
  yield* say(
    `${listings.length} relays listen with TLS on 127.0.0.1, and ${AUTHORITIES.length} of them sign the consensus`,
    `${SITE} is at ${Address.format(site)}, which only the exits know`,
  )

  yield* step(2, "Bootstrap a client")
  const tor = yield* TorClient.make({ network: definition, prebuild: false }).pipe(
    Effect.provideService(Storage, memoryStorage()),
    Effect.provideService(Trace, layers.atClient),
  )
  const phases = Stream.changesWith(tor.progress, (a, b) => a.phase === b.phase)
  yield* Stream.runForEach(phases, ({ fraction, message }) =>
    say(`${String(Math.floor(fraction * 100)).padStart(3)}%  ${message}`),
  )

  yield* step(3, "Build a circuit")
  const circuit = yield* tor.circuit({ port: site.port })
  const path = circuit.path().map((id) => listings.find(({ member }) => member.keys.fingerprint === id)!)
  yield* say(
    ...path.map(
      ({ endpoints, member }, hop) =>
        `${POSITIONS[hop]!.padEnd(7)} ${member.nickname.padEnd(6)} ${Address.format(endpoints[0]!)}  ${member.keys.fingerprint}`,
    ),
  )

  const url = `http://${SITE}:${site.port}/`
  yield* step(4, `Fetch ${url}`)
  yield* get(circuit.fetch, url)

  yield* step(5, "Watch the request's cell lose its layers")
  const places = ["leaves the client", ...path.map(({ member }) => `after ${member.nickname}`)]
  yield* say(
    ...layers
      .stages()
      .map((body, i) => `${places[i]!.padEnd(18)} ${LAYERS[i]!.padEnd(9)} ${Layers.dump(body)}`),
    "Only the exit can read it: the cipher's tag, DATA (02), length, stream.",
  )

  yield* step(6, "Host an onion service, and visit it")
  const service = yield* tor.hostOnion({ ports: { 80: socketHandler(page("Hello from an onion service.")) } })
  yield* say(`http://${service.address}/`, (yield* service.status).message)
  yield* get(tor.fetch, `http://${service.address}/`)

  yield* Output.line(
    `\nDone in ${process.uptime().toFixed(1)} s. On the public network: effect-tor fetch https://example.org/`,
  )
})

/** `effect-tor demo`. */
export const demo: Cli.Subcommand = Cli.define(
  Command.make("demo", {}, () => Effect.provide(Effect.scoped(tour), [layerServices, layerHttp])).pipe(
    Command.withDescription(
      "Starts a small Tor network on loopback, fetches a page through it, and shows each step. It needs neither tor nor the internet.",
    ),
  ),
)
