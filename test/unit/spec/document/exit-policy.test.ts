import { describe, expect, it } from "vitest"
import * as ExitPolicy from "../../../../src/spec/document/ExitPolicy.ts"
import * as PortPolicy from "../../../../src/spec/document/PortPolicy.ts"
import { allowsExit } from "../../../../src/spec/document/ServerDescriptor.ts"
import { outcome, right } from "../../../support/documents.ts"

const policy = (text: string) => right(ExitPolicy.parse(text))

describe("exit policies", () => {
  it.each([
    ["", "192.0.2.1", 80, false],
    ["accept *:80", "192.0.2.1", 80, true],
    ["accept *:80", "2001:db8::1", 80, true],
    ["accept *:80", "192.0.2.1", 81, false],
    ["accept *:*", "192.0.2.1", 0, false],
    ["accept *:*", "example.org", 80, false],
    ["reject *:25, accept *:20-30", "192.0.2.1", 25, false],
    ["accept *:20-30, reject *:25", "192.0.2.1", 25, true],
    ["accept 192.0.2.128/25:*", "192.0.2.128", 1, true],
    ["accept 192.0.2.128/25:*", "192.0.2.127", 1, false],
    ["accept 172.16.0.0/255.240.0.0", "172.31.255.255", 1, true],
    ["accept 172.16.0.0/255.240.0.0", "172.32.0.0", 1, false],
    ["accept [2001:db8::]/33:443", "[2001:db8:7fff::1]", 443, true],
    ["accept [2001:db8::]/33:443", "2001:db8:8000::1", 443, false],
    ["accept *4:*", "2001:db8::1", 1, false],
    ["accept *6:*", "192.0.2.1", 1, false],
    ["accept6 *:*", "192.0.2.1", 1, false],
    ["ACCEPT6 *:*", "2001:db8::1", 1, true],
    ["reject private:*, accept *:*", "10.1.2.3", 1, false],
    ["reject private:*, accept *:*", "fe80::1", 1, false],
    ["reject private:*, accept *:*", "::1", 1, false],
    ["reject private:*, accept *:*", "11.1.2.3", 1, true],
    ["reject 192.0.2.1:*, accept *:*", "::ffff:192.0.2.1", 1, false],
  ])("%j, asked of %s:%i, says %s", (text, address, port, expected) => {
    expect(ExitPolicy.allows(policy(text), address, port)).toBe(expected)
  })

  it.each([
    "allow *:80",
    "accept",
    "accept *:",
    "accept *:65536",
    "accept *:9-8",
    "accept 1.2.3:80",
    "accept 1.2.3.4/33:80",
    "accept 1.2.3.4/255.0.255.0:80",
    "accept ::1:80",
    "accept6 1.2.3.4:80",
    "accept example.org:80",
  ])("refuses %j", (text) => expect(outcome(ExitPolicy.parse(text))).toContain("is not"))

  it.each([
    ["", 4, "reject 1-65535"],
    ["accept *:*", 4, "accept 1-65535"],
    ["reject private:*, accept *:443, accept *:80-81, accept *:82", 4, "accept 80-82,443"],
    ["reject *:25, accept *:*", 4, "reject 25"],
    ["accept 192.0.2.0/24:*", 4, "reject 1-65535"],
    ["reject 1.0.0.0/8:80, reject 2.0.0.0/8:80-81, accept *:*", 4, "accept 1-65535"],
    ["reject 1.0.0.0/8:80, reject 2.0.0.0/8:80-81, reject 3.0.0.1:80, accept *:*", 4, "reject 80"],
    ["accept *4:80, accept *6:443", 6, "accept 443"],
    ["reject [2000::]/15:22, reject private:*, accept *:*", 6, "reject 22"],
  ] as const)("sums up %j for IPv%i as %j", (text, family, expected) => {
    expect(PortPolicy.format(ExitPolicy.summarize(policy(text), family))).toBe(expected)
  })

  it("cuts a summary that is too long, so that it promises less", () => {
    const rules = Array.from({ length: 400 }, (_, i) => `accept *:${10000 + 3 * i}`)
    const summary = ExitPolicy.summarize(policy(rules.join()), 4)
    expect(summary.action).toBe("accept")
    expect(PortPolicy.format(summary)).toHaveLength(996)
  })

  it("answers from a summary", () => {
    const summary = right(PortPolicy.parse("reject 1-79,81-65535"))
    expect([0, 79, 80].map((port) => PortPolicy.allows(summary, port))).toEqual([false, false, true])
    expect([summary, PortPolicy.rejectAll, undefined].map(PortPolicy.allowsAny)).toEqual([true, false, false])
  })

  it("does not take a descriptor's * for IPv6", () => {
    const descriptor = {
      exitPolicy: policy("accept *:*"),
      ipv6PortPolicy: right(PortPolicy.parse("accept 443")),
    }
    expect([80, 443].map((port) => allowsExit(descriptor, "2001:db8::1", port))).toEqual([false, true])
    expect(allowsExit(descriptor, "192.0.2.1", 80)).toBe(true)
  })
})
