export { type Bridge, BridgeLine } from "../../spec/Bridge.ts"
export {
  Socks4Reply,
  Socks4Request,
  Socks5Choice,
  Socks5Credentials,
  Socks5Greeting,
  Socks5Reply,
  Socks5Request,
  Socks5Verdict,
} from "../../spec/Socks.ts"
export { formatNetwork, parseNetwork } from "../../spec/Torrc.ts"
