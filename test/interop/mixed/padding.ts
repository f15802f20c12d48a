/** C tor's client, with our relays as its second hops. */
import * as Effect from "effect/Effect"
import { join } from "node:path"
import { expect } from "vitest"
import { transcripts } from "../../support/padding.ts"
import { eventually, startTor } from "../network/index.ts"
import { read } from "../network/system.ts"
import { curl, type MixedTest, onlyOurs, startService } from "./network.ts"

export default (test: MixedTest) => {
  test("pads the introduction and rendezvous circuits of C tor's client", (mixed) =>
    Effect.gen(function* () {
      const relays = yield* Effect.forEach(mixed.ours, (relay) => {
        const { having, tap } = transcripts()
        return Effect.as(relay.tap(tap), having)
      })
      const { url } = yield* startService(mixed)
      const client = yield* startTor(mixed.network, (folder) => [
        ...onlyOurs(mixed),
        `Log [circ]info file ${join(folder, "circ.log")}`,
      ])
      yield* eventually("the service", curl(client, "--max-time", "20", url))

      const ours = () => relays.flatMap((having) => having("START")).map(({ text }) => text)
      const log = () => read(client.dataDirectory, "circ.log")
      /** How many DROPs C tor took on each circuit that ran this machine. */
      const drops = (machine: string) =>
        [...log().matchAll(new RegExp(`machine ${machine} to origin circ (\\d+)`, "g"))].map(
          ([, id]) => log().split(`Got padding cell on origin circuit ${id}.`).length - 1,
        )
      yield* eventually(
        "both machines' padding, at both ends",
        Effect.sync(
          () =>
            ours().some((text) => /START \[START:OK]( \[Drop]){7,9} \[STOP:OK]/.test(text)) &&
            ours().some((text) => / Drop\b/.test(text) && text.split("[Drop]").length === 2) &&
            drops("client_ip_circ").some((count) => count >= 7) &&
            drops("client_rp_circ").includes(1) &&
            log().includes("Received STOP command on PADDING_NEGOTIATED"),
        ),
      )
      expect(log()).not.toMatch(/from wrong hop|malformed PADDING|did not accept|wrong \(old\?\) machine/)
    }))
}
