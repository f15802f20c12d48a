import { once } from "node:events"
import { readFileSync } from "node:fs"
import * as http from "node:http"
import { text } from "node:stream/consumers"
import { setTimeout as realDelay } from "node:timers/promises"
import { fileURLToPath } from "node:url"
import { describe, expect, it, onTestFinished } from "vitest"
import { createSimulation, type SimulationOptions } from "../../src/entry/promise.ts"
import { startScript } from "../support/cli.ts"
import { hello, likePublic } from "../support/simulation.ts"

const start = async (options: SimulationOptions = { hosts: hello }) => {
  const sim = await createSimulation(likePublic({ relays: 5, authorities: 1, ...options }))
  onTestFinished(sim.close)
  return sim
}

const fixture = (name: string) => readFileSync(new URL(`../fixtures/tls/${name}`, import.meta.url), "utf8")

describe("a simulation with promises", () => {
  it("moves time only while the program waits for it", async () => {
    const sim = await start()
    const tor = await sim.createTor()
    expect(await (await tor.fetch("http://example.org/")).text()).toBe("hello")
    await sim.sleep(5000)
    const before = sim.now()
    await realDelay(300)
    // What was on the wire at that instant still arrives.
    expect(sim.now() - before).toBeLessThan(1000)
    const [asleep, awake] = [sim.now(), await sim.sleep(600_000).then(sim.now)]
    expect(awake - asleep).toBe(600_000)
    expect(await (await tor.fetch("http://example.org/")).text()).toBe("hello")
  })

  it("tells why a circuit ended, and lets no time pass until that is asked for", async () => {
    const sim = await start()
    const circuit = await (await sim.createTor()).circuit()
    const before = sim.now()
    await realDelay(300)
    expect(sim.now() - before).toBeLessThan(1000)
    const { closed } = circuit
    expect(circuit.closed).toBe(closed)
    await circuit.close()
    expect(await closed).toMatchObject({ _tag: "ClosedError", message: "The circuit is closed." })
  })

  it("lets the process end although nothing was closed", async () => {
    const script = fileURLToPath(new URL("../support/simulate-and-leave.ts", import.meta.url))
    expect(await startScript(script, []).done).toMatchObject({ status: 0, stdout: "hello\n", stderr: "" })
  })

  it("streams a body that takes simulated minutes, to a reader that comes late", async () => {
    const drip = () => {
      let left = 5
      const pull = async (controller: ReadableStreamDefaultController) => {
        await sim.sleep(60_000)
        if (left-- > 0) controller.enqueue(new Uint8Array(300_000))
        else controller.close()
      }
      return new Response(new ReadableStream({ pull }))
    }
    const sim = await start({ hosts: { "example.org": drip } })
    const tor = await sim.createTor()
    const before = sim.now()
    const response = await tor.fetch("http://example.org/")
    await realDelay(50)
    expect((await response.arrayBuffer()).byteLength).toBe(1_500_000)
    expect(sim.now() - before).toBeGreaterThanOrEqual(360_000)
  })

  it("serves HTTPS, and a Node server to an Agent that must wait for a retry", async () => {
    const server = http.createServer((request, response) => response.end(`got ${request.url}`))
    const tls = { key: fixture("origin.key"), cert: fixture("origin.crt") }
    const sim = await start({
      hosts: {
        "origin.test": {
          ports: {
            443: { tls, http: (request) => new Response(request.url) },
            80: { socket: (socket) => server.emit("connection", socket) },
          },
        },
      },
    })
    const machine = sim.addMachine()
    const tor = await sim.createTor({ machine })
    expect(await (await tor.fetch("https://origin.test/a", { ca: tls.cert })).text()).toBe(
      "https://origin.test/a",
    )
    machine.suspend(30_000)
    const [response] = await once(http.get("http://origin.test/b", { agent: tor.httpAgent() }), "response")
    expect(await text(response)).toBe("got /b")
  })

  it("rejects with the client's errors, and closes its clients with itself", async () => {
    const sim = await start({ hosts: hello, bridges: 1 })
    const machine = sim.addMachine()
    machine.set({ offline: true })
    await expect(sim.createTor({ machine })).rejects.toMatchObject({ _tag: "DirectoryError" })
    const tor = await sim.createTor({ bridges: [sim.bridges[0]!.line] })
    const sleeping = expect(sim.sleep(1e12)).rejects.toMatchObject({ _tag: "ClosedError" })
    await sim.close()
    await sleeping
    expect(sim.openConnections()).toBe(0)
    await expect(tor.fetch("http://example.org/")).rejects.toMatchObject({ _tag: "ClosedError" })
    await expect(sim.createTor()).rejects.toMatchObject({ _tag: "ClosedError" })
  })
})
