import { describe, expect, it } from "vitest"
import * as Allowed from "../../../../src/protocol/proxy/Allowed.ts"
import { blockDirectConnections } from "../../../../src/runtime/node/direct/Block.ts"

const lists = (...entries: Array<Array<string>>) => entries.map((list) => list.flatMap(Allowed.parse))

describe("what a block allows", () => {
  it.each([
    ["10.0.0.5:80", "10.0.0.5", 80, ["10.0.0.5"]],
    ["10.0.0.5:80", "10.0.0.5", 81, []],
    ["10.0.0.5:80", "10.0.0.5", NaN, []],
    ["10.0.0.5:80", "10.0.0.50", 80, []],
    ["10.0.0.5", "10.0.0.5", 81, ["10.0.0.5"]],
    ["[::1]:80", "0:0::1", 80, ["::1"]],
    ["::1", "::1", 80, ["::1"]],
    ["::1:80", "::1", 80, []],
    ["localhost:80", "LOCALHOST", 80, ["127.0.0.1", "::1"]],
    ["localhost", "127.0.0.2", 80, []],
    ["localhost", "localhost.example.org", 80, []],
    ["127.0.0.1", "localhost", 80, ["127.0.0.1"]],
    ["127.0.0.1", "127.1", 80, []],
    ["/run/app.sock", "localhost", 80, []],
  ])("with %s, %s on port %d has the addresses %j", (entry, host, port, addresses) => {
    expect(Allowed.addresses(lists([entry]), host, port)).toEqual(addresses)
  })

  it("is what every block allows", () => {
    const two = lists(["localhost", "/a", "/b"], ["[::1]:80", "/b"])
    expect(Allowed.addresses(two, "localhost", 80)).toEqual(["::1"])
    expect(["/a", "/b", "/b/c"].map((path) => Allowed.hasPath(two, path))).toEqual([false, true, false])
  })

  it("takes a pipe of Windows", () => {
    expect(Allowed.parse("\\\\.\\pipe\\app")).toEqual([{ path: "\\\\.\\pipe\\app" }])
  })

  it.each([
    ["127.0.0.1", ["127.0.0.1"]],
    ["0.0.0.0", ["127.0.0.1"]],
    ["::", ["127.0.0.1", "::1"]],
    ["10.0.0.5", []],
  ])("a proxy on %s is localhost at %j", (address, addresses) => {
    expect(Allowed.addresses([Allowed.ofListener({ address, port: 80 })], "localhost", 80)).toEqual(addresses)
  })

  it.each([
    "",
    "/",
    "db.example.org:5432",
    "5432",
    ":80",
    "10.0.0.0/8",
    "localhost:0",
    "localhost:65536",
    "app.sock",
    "*",
    80,
    null,
  ])("refuses %j", (entry) => {
    expect(() => blockDirectConnections({ allow: [entry as string] })).toThrow(
      /^Cannot allow ".*": give an IP address/,
    )
  })

  it("refuses a list that is none", () => {
    expect(() => blockDirectConnections({ allow: "localhost" as never })).toThrow("must be an array")
  })
})
