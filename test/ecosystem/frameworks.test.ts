/** The real Express, Koa and Hono behind an onion service, on the simulator. */
import { afterAll, beforeAll, expect, it } from "vitest"
import { createSimulation, type Simulation, type Tor, visitOf } from "../../src/entry/promise.ts"
import { likePublic } from "../support/simulation.ts"
import { describeInstalled } from "./installed.ts"

/** By a variable, so that this file loads where they are not installed. */
const load = (name: string) => import(name)

/** Each answers a POST with its body, its URL and its circuit, and sets two cookies. */
const apps = async () => {
  const [{ default: express }, { default: Koa }, { Hono }] = await Promise.all(
    ["express", "koa", "hono"].map(load),
  )
  const withExpress = express().post("/echo", express.text({ limit: "1mb" }), (request, response) => {
    const url = `${request.protocol}://${request.host}${request.originalUrl}`
    response
      .cookie("a", "1")
      .cookie("b", "2")
      .json({ url, body: request.body, ...visitOf(request) })
  })
  const koa = new Koa().use(async (context) => {
    context.cookies.set("a", "1").set("b", "2")
    context.body = {
      url: context.href,
      body: (await context.req.toArray()).join(""),
      ...visitOf(context),
    }
  })
  const hono = new Hono().post("/echo", async (context) => {
    for (const cookie of ["a=1", "b=2"]) context.header("Set-Cookie", cookie, { append: true })
    return context.json({ url: context.req.url, body: await context.req.text(), ...visitOf(context) })
  })
  return { express: withExpress, koa, hono }
}

describeInstalled("web frameworks", () => {
  let sim: Simulation, tor: Tor, app: Awaited<ReturnType<typeof apps>>
  beforeAll(async () => {
    app = await apps()
    sim = await createSimulation(likePublic({ relays: 5, authorities: 1 }))
    tor = await sim.createTor()
  })
  afterAll(() => sim.close())

  it("serve their ports, and know the circuit", async () => {
    const { express, hono, koa } = app
    const ports = { 81: { http: express }, 82: { http: koa.callback() }, 83: hono, 84: { fetch: hono.fetch } }
    await using service = await tor.hostOnion({ ports })
    const [body, circuits] = ["a".repeat(100_000), new Set<number>()]
    for (const port of [81, 82, 83, 84]) {
      const url = `http://${service.address}:${port}/echo?a=b`
      const response = await tor.fetch(url, { method: "POST", body })
      const { circuit, ...echoed }: any = await response.json()
      expect([echoed, circuit]).toEqual([{ url, body, port }, expect.any(Number)])
      expect(response.headers.getSetCookie().map((cookie) => cookie.slice(0, 3))).toEqual(["a=1", "b=2"])
      circuits.add(circuit)
    }
    expect(circuits.size).toBe(1)
  })

  it("in the wrong shape are told at once what to write", async () => {
    const { express, hono, koa } = app
    for (const [given, advice] of [
      [express, "write 80: { http: app }"],
      [koa, "write 80: { http: app.callback() }"],
      [koa.callback(), "write 80: { http: app.callback() }"],
      [{ fetch: express }, "needs { http: app }"],
      [{ http: koa }, "needs { http: app.callback() }"],
      [{ http: hono }, "needs { fetch: app.fetch }"],
    ])
      await expect(tor.hostOnion({ ports: { 80: given } })).rejects.toMatchObject({
        _tag: "InputError",
        message: expect.stringContaining(advice),
      })
  })
})
