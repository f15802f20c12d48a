/** Our client's circuit padding, with C tor as the second hop. The other direction is in mixed/padding.ts. */
import * as Layer from "effect/Layer"
import { expect, it, vi } from "vitest"
import { connectController } from "../../src/entry/promise.ts"
import { fromSession } from "../../src/promise/PromiseClient.ts"
import * as Session from "../../src/promise/Session.ts"
import { layerOn } from "../../src/runtime/node/NodeClient.ts"
import { Trace } from "../../src/runtime/services/Trace.ts"
import { loopbackServices } from "../support/loopback.ts"
import { folderIn } from "../support/onion-interop.ts"
import { transcripts } from "../support/padding.ts"
import { forThisTest, HELLO, PATIENCE } from "./controlled.ts"
import { describeWithTor } from "./network/index.ts"

describeWithTor("circuit padding", (network) => {
  it("is granted by C tor's relays, and our client accepts all that they send", async () => {
    const logged: Array<string> = []
    for (const { controlPort } of [...network.authorities, ...network.exits]) {
      const relay = await forThisTest(connectController({ port: controlPort }))
      const events = await relay.subscribe("INFO")
      void (async () => {
        for await (const { message } of events) if (message.startsWith("circpad_")) logged.push(message)
      })()
    }

    const { having, tap } = transcripts()
    const violations: Array<string> = []
    const services = Layer.merge(
      loopbackServices,
      Layer.succeed(Trace, (event) => {
        tap(event)
        if (event._tag === "State" && event.detail?.includes("unexpected")) violations.push(event.detail)
      }),
    )
    const layer = layerOn({ network: network.torrc, dataDir: folderIn(network), prebuild: false })
    const tor = await forThisTest(fromSession(await Session.start(Layer.provide(layer, services))))
    for (const isolation of ["a", "b", "c"])
      expect(await (await tor.fetch(`http://${network.onion.address}/`, { isolation })).text()).toBe(HELLO)

    // Where the answers of other hops fall among the second hop's cells depends on the load.
    const fromSecondHop = ({ text }) =>
      text
        .match(/(?<!\[)(Drop|ST\w+:\w+)/g)
        ?.sort()
        .join(" ")
    await vi.waitFor(() => {
      expect(having("Rendezvous2").map(fromSecondHop)).toEqual(Array(3).fill("Drop START:OK"))
      const finished = having("STOP:OK").map(fromSecondHop)
      expect(finished.length).toBeGreaterThanOrEqual(3)
      for (const text of finished) expect(text).toMatch(/^(Drop ){7,9}START:OK STOP:OK$/)
      for (const line of ["machine relay_ip_circ", "machine relay_rp_circ", "Got padding cell on non-origin"])
        expect(logged.filter((message) => message.includes(line)).length, line).toBeGreaterThanOrEqual(3)
    }, PATIENCE)
    expect(violations).toEqual([])
  })
})
