/** Onion services and their clients on the simulator. */
import * as Effect from "effect/Effect"
import { pump } from "../../src/runtime/io/Connection.ts"
import type { OnionServiceOptions } from "../../src/runtime/onion/service/ServiceOptions.ts"
import { toHex } from "../../src/spec/Bytes.ts"
import { echo, scenario } from "./scenario.ts"

/** A handler that sends back what it gets. */
export const echoing = (connection) => pump(connection, connection)

/** A service on a machine of its own, whose port 7 echoes. */
export const hosted = (
  sim,
  options: Partial<OnionServiceOptions> = {},
  machine = sim.addMachine(),
  client = {},
) =>
  Effect.gen(function* () {
    const tor: any = yield* sim.client({ machine, prebuild: false, ...client })
    const service: any = yield* tor.hostOnion({ ports: { 7: echoing }, ...options })
    return { tor, machine, service, address: service.address as string }
  })

/** The echo that a new client, on a new machine, gets. */
export const visit = (sim, address: string) =>
  Effect.scoped(Effect.flatMap(sim.client({ prebuild: false }), (tor) => echo(tor, {}, address)))

/** A trace that notes each introduction point that a service asks for: its relay's name, by its key. */
export const watchPoints = () => {
  const points = new Map<string, string>()
  const trace = ({ message, on }: any) => {
    // The relay's entry comes after the service's.
    if (message?._tag === "EstablishIntro") points.set(toHex(message.body.subarray(3, 35)), on)
  }
  return { points, trace }
}

/** A scenario on few relays and with three HSDirs a period, since links and circuits cost the most. */
export const small: typeof scenario = (options, body) => {
  const params = {
    nf_ito_low: 0,
    nf_ito_high: 0,
    nf_conntimeout_relays: 604_800,
    hsdir_n_replicas: 1,
    hsdir_spread_store: 3,
  }
  return scenario({ authorities: 1, relays: 5, ...options, params: { ...params, ...options.params } }, body)
}
