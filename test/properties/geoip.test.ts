import { existsSync, readFileSync } from "node:fs"
import * as Either from "effect/Either"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Address from "../../src/spec/Address.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as GeoIp from "../../src/spec/GeoIp.ts"
import { check, mutated } from "../support/property.ts"
import { problem, right } from "../support/relays.ts"

const FILE = `# A comment, with "quotes"
16777216,16777471,AU

16777728,16778239,cn
16778240,16778240,??
4294967040,4294967295,US,a further field
2001:200::,2001:200:ffff:ffff:ffff:ffff:ffff:ffff,JP
ff00::1:0,FF00::1:0.0.0.9,DE
`
const ANSWERS = {
  "0.255.255.255": undefined,
  "1.0.0.0": "AU",
  "1.0.0.255": "AU",
  "1.0.1.0": undefined,
  "1.0.2.0": "CN",
  "1.0.4.0": undefined,
  "255.255.255.255": "US",
  "2001:200:8000::1": "JP",
  "2001:201::": undefined,
  "ff00::1:5": "DE",
  "example.org": undefined,
}

const parse = (text: string) => GeoIp.parse(Bytes.fromUtf8(text))
const dotted = (value: number) => Address.fromBytes(Bytes.fromUint64(value).subarray(4))

describe("a GeoIP file", () => {
  it.each([
    ["as tor writes it", Buffer.from(FILE)],
    ["with CRLF and a byte-order mark", Buffer.from(`\ufeff${FILE.replaceAll("\n", "\r\n")}`)],
    ["with CR", Buffer.from(FILE.replaceAll("\n", "\r"))],
    ["in UTF-16", Buffer.from(`\ufeff${FILE}`, "utf16le")],
    ["quoted and padded", Buffer.from(FILE.replace(/^([^#\n].*?),(.*?),(..)/gm, ' "$1", "$2",\t"$3"'))],
    ["out of order, with no last newline", Buffer.from(FILE.trim().split("\n").reverse().join("\n"))],
  ])("is read %s", (_, file) => {
    const geoIp = right(GeoIp.parse(file))
    expect(Object.keys(ANSWERS).map(geoIp.country)).toEqual(Object.values(ANSWERS))
    expect([...geoIp.countries].sort()).toEqual(["AU", "CN", "DE", "JP", "US"])
  })

  it.each([
    "1,2",
    "1,2,D",
    "1,2,DEU",
    "1,2,12",
    "2,1,DE",
    ",2,DE",
    "1,4294967296,DE",
    "1,1a,DE",
    "1 0,20,DE",
    "1,::2,DE",
    "1::,2,DE",
    "1::,1:2:3,DE",
    "1::,12345::,DE",
    "1::,1:2:3:4:5:6:7:8:9,DE",
    "<html>",
  ])("is refused with the line %j", (line) =>
    expect(problem(parse(`# first\n${line}\n50,60,DE\n`))).toMatch(/on line 2$/),
  )

  it("is refused if empty or ambiguous", () => {
    expect(problem(parse("# nothing\n"))).toMatch(/no address ranges/)
    expect(problem(parse("5,9,DE\n1,5,FR\n"))).toMatch(/overlap/)
  })

  it("may spell IPv6 in any way", () =>
    check(
      fc.property(fc.ipV6(), (address) => {
        expect(right(parse(`${address},${address},DE`)).country(address)).toBe("DE")
      }),
      500,
    ))

  it("that is damaged gives a table or an error", () =>
    check(
      fc.property(mutated(fc.constant(Bytes.fromUtf8(FILE))), (file) => {
        const result = GeoIp.parse(file)
        if (Either.isLeft(result)) expect(result.left._tag).toBe("FormatError")
        else expect(result.right.country("1.0.0.0") ?? "AU").toMatch(/^[A-Z]{2}$/)
      }),
      1000,
    ))

  const installed = ["/usr/share/tor/geoip", "/usr/share/tor/geoip6"]
  it.skipIf(!installed.every(existsSync))("from Debian's tor-geoipdb answers as its lines say", () => {
    const files = installed.map((path) => readFileSync(path))
    const geoIp = right(GeoIp.parse(...files))
    const lines = files
      .flatMap((file) => file.toString().split("\n"))
      .filter((line, i) => i % 97 === 0 && /^\w/.test(line))
    expect(lines.length).toBeGreaterThan(1000)
    for (const [first, last, country] of lines.map((line) => line.split(","))) {
      const found = [first!, last!].map(
        (end) => geoIp.country(end.includes(":") ? end : dotted(Number(end))) ?? "??",
      )
      expect(found).toEqual([country, country])
    }
  })
})
