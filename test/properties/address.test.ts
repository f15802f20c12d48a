import * as net from "node:net"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Address from "../../src/spec/Address.ts"
import { bytes, check } from "../support/property.ts"

const sparse = fc
  .array(fc.constantFrom(0, 0, 0, 1, 255), { minLength: 16, maxLength: 16 })
  .map((all) => Uint8Array.from(all))

describe("addresses", () => {
  it("go from bytes to text and back, alone and with a port", () =>
    check(
      fc.property(fc.oneof(bytes(4), bytes(16), sparse), fc.nat(65535), (raw, port) => {
        const address = Address.fromBytes(raw)
        expect(net.isIP(address)).toBe(raw.length === 4 ? 4 : 6)
        expect(Address.toBytes(address)).toEqual(raw)
        expect(Address.parse(Address.format({ address, port }))).toEqual({ address, port })
      }),
      300,
    ))

  it("in IPv6 are spelt as a URL spells them", () =>
    check(
      fc.property(fc.ipV6(), (text) => {
        expect(`[${Address.normalize(text)}]`).toBe(new URL(`http://[${text}]`).hostname)
      }),
      500,
    ))

  it("are the texts that Node takes for addresses", () => {
    const piece = fc.constantFrom(
      ":",
      ":",
      "::",
      ".",
      "0",
      "1",
      "01",
      "ffff",
      "256",
      "0x1",
      "1.2.3.4",
      "00000",
      " ",
    )
    check(
      fc.property(fc.array(piece, { maxLength: 9 }), (pieces) => {
        const text = pieces.join("")
        expect([Address.isIpv4(text), Address.isIpv6(text)]).toEqual([net.isIPv4(text), net.isIPv6(text)])
      }),
      3000,
    )
  })

  it.each([
    "127.1",
    "0x7f.0.0.1",
    "010.0.0.1",
    "2130706433",
    "1.2.3.4\n",
    "fe80::1%eth0",
    "[1.2.3.4]",
    "::ffff:010.0.0.1",
    "",
  ])("do not include %j", (text) => expect(Address.normalize(text)).toBeUndefined())

  it.each(["1.2.3.4", "1.2.3.4:65536", "::1:80", "example.org:80", "1.2.3.4:-1"])(
    "with a port do not include %j",
    (text) => expect(Address.parse(text)).toBeUndefined(),
  )

  it.each([
    ["127.8.0.1 ::1 ::ffff:127.0.0.1", true, true],
    [
      "0.1.2.3 10.0.0.1 172.31.0.1 192.168.0.1 169.254.0.1 100.64.0.1 :: fd00::1 fe80::1 fec0::1 ::ffff:10.0.0.1",
      true,
      false,
    ],
    ["172.32.0.1 100.128.0.1 8.0.0.1 2a01::1 ::ffff:8.0.0.1 localhost", false, false],
  ])("%s: private %s, loopback %s", (list, isPrivate, isLoopback) => {
    for (const text of list.split(" ")) {
      expect([Address.isPrivate(text), Address.isLoopback(text)], text).toEqual([isPrivate, isLoopback])
    }
  })
})
