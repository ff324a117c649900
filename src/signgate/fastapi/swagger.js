// Makes Swagger UI sign. It runs before Swagger UI loads, and after signer.js.
//
// In the page's copy of the OpenAPI document, each scheme's headers become one API key. Swagger UI
// adds that key's header, a marker, to just the requests that take the scheme. The interceptor
// removes the marker and signs. So Swagger UI never has the secret, and cannot send or store it.

const MARKER = "X-Sign-With-";
const schemes = new Map();
/** By scheme name: what was typed into Authorize. */
const keys = new Map();

const isOurs = (definition) => String(definition?.name).startsWith(MARKER);

/** The signer writes the digest, and the person may have to say who acts. */
function inputsFor({ digestHeader, actorHeaders }, parameters) {
  const names = parameters.map((one) => one.name?.toLowerCase());
  const actors = actorHeaders
    .filter((name) => !names.includes(name.toLowerCase()))
    .map((name) => ({ name, in: "header", schema: { type: "string" } }));
  return [...parameters.filter((one) => !digestHeader || one.name !== digestHeader), ...actors];
}

function withOneKeyForEachScheme(original) {
  schemes.clear();
  if (!original?.["x-signgate"]) return original;
  const { "x-signgate": described, ...spec } = structuredClone(original);
  const definitions = spec.components.securitySchemes;
  const ours = {};
  const operations = Object.values(spec.paths ?? {}).flatMap(Object.values);
  for (const scheme of described) {
    const { name, securitySchemes: parts } = scheme;
    const key = `${name} signature`;
    schemes.set(key, scheme);
    for (const part of parts) delete definitions[part];
    ours[key] = { type: "apiKey", in: "header", name: MARKER + name };
    for (const operation of operations) {
      for (const requirement of operation?.security ?? []) {
        if (!Object.hasOwn(requirement, parts[0])) continue;
        requirement[key] = requirement[parts[0]];
        for (const part of parts) delete requirement[part];
        operation.parameters = inputsFor(scheme, operation.parameters ?? []);
      }
    }
  }
  // First, so that nobody pastes a secret into the box of a key that is sent.
  spec.components.securitySchemes = { ...ours, ...definitions };
  return spec;
}

async function signIfMarked(request) {
  const markers = Object.keys(request.headers ?? {}).filter((name) => name.startsWith(MARKER));
  for (const name of markers) delete request.headers[name];
  if (!markers.length) return request;

  const key = `${markers[0].slice(MARKER.length)} signature`;
  const headers = new Headers(request.headers);
  // The browser writes this one, with the boundary that it chooses.
  if (request.body instanceof FormData) headers.delete("content-type");
  const { url, method, body, credentials } = request;
  let signed;
  try {
    const signer = signerFor(schemes.get(key).signer, keys.get(key));
    signed = await signer.signRequest(url, { method, headers, body, credentials });
  } catch (error) {
    // Swagger UI shows the error of a fetch, but cannot show that of an interceptor.
    request.userFetch = () => Promise.reject(error);
    return request;
  }

  request.userFetch = async () => {
    const response = await fetch(signed);
    if (response.type !== "opaqueredirect") return response;
    throw new Error("The server answered with a redirect, which a signed request does not follow.");
  };
  // These are only for the curl command that the page shows.
  const shown = new Map(Object.keys(request.headers).map((name) => [name.toLowerCase(), name]));
  for (const [name, value] of signed.headers) {
    if (name !== "content-type") request.headers[shown.get(name) ?? name] = value;
  }
  return request;
}

function authorizeForm(Original, { React }) {
  const element = React.createElement;

  function SigningForm({ name, schema, authorized, onChange, getComponent }) {
    const scheme = schemes.get(name);
    const typed = React.useRef({});
    const Markdown = getComponent("Markdown", true);
    // Swagger UI would focus its own last box, which is for a key that is sent.
    React.useEffect(() => void document.querySelector(".modal-ux input")?.focus(), []);

    // The inputs have no name, so no form could submit them.
    const input = (label, field, type) =>
      element(
        "label",
        { style: { display: "block", margin: "10px 0" } },
        element("div", null, label),
        element("input", {
          type,
          required: true,
          autoComplete: "off",
          spellCheck: false,
          style: { width: "100%", boxSizing: "border-box" },
          onChange({ target }) {
            typed.current[field] = target.value.trim();
            const key = { ...typed.current };
            keys.set(name, key);
            target.form.querySelectorAll("input").forEach((one) => one.setCustomValidity(""));
            try {
              signerFor(scheme.signer, key);
            } catch (error) {
              target.setCustomValidity(error.message);
            }
            onChange({ name, schema, value: "yes" });
          },
        }),
      );

    let fields;
    if (!scheme.signer) {
      fields = [element("p", null, `This page cannot sign it, because ${scheme.whyNot}.`)];
    } else if (authorized?.get(name)) {
      typed.current = {};
      const keyId = keys.get(name)?.keyId;
      fields = [element("h6", null, "Authorized"), keyId && element("code", null, keyId)];
    } else {
      fields = [
        element("p", null, "Requests are signed in this page. The secret is not sent or stored."),
        scheme.signer.hasKeyId && input("Key id", "keyId", "text"),
        input("Secret", "secret", "password"),
      ];
    }
    const steps = element(
      "details",
      { style: { margin: "10px 0" } },
      element("summary", { style: { cursor: "pointer", font: "12px sans-serif" } }, "How to sign"),
      element(Markdown, { source: scheme.steps }),
    );
    return element("div", null, element("h4", null, element("code", null, name)), ...fields, steps);
  }

  return (props) => element(schemes.has(props.name) ? SigningForm : Original, props);
}

const plugin = () => ({
  wrapComponents: { apiKeyAuth: authorizeForm },
  statePlugins: {
    spec: {
      wrapActions: { updateJsonSpec: (update) => (spec) => update(withOneKeyForEachScheme(spec)) },
    },
    auth: {
      wrapActions: {
        logout: (logout) => (names) => {
          for (const name of names) keys.delete(name);
          return logout(names);
        },
        // After a reload the secret is gone, so the page must not claim to be authorized.
        restoreAuthorization: (restore) => (saved) => {
          const kept = Object.entries(saved.authorized).filter(([, one]) => !isOurs(one?.schema));
          return restore({ ...saved, authorized: Object.fromEntries(kept) });
        },
      },
    },
  },
});

function withSigning(config) {
  const theirs = config.requestInterceptor ?? ((request) => request);
  return {
    ...config,
    plugins: [...(config.plugins ?? []), plugin],
    // Last, so that what the page's own interceptor changes is signed too.
    requestInterceptor: async (request) => signIfMarked((await theirs(request)) ?? request),
  };
}

let bundle;
Object.defineProperty(window, "SwaggerUIBundle", {
  configurable: true,
  get: () => bundle,
  set(original) {
    bundle = new Proxy(original, { apply: (start, _, [config]) => start(withSigning(config)) });
  },
});
