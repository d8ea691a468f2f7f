"""TLS files from a `trustme` authority."""


def identity(authority, name):
    leaf = authority.issue_cert(name)
    return {"certificate": leaf.cert_chain_pems[0].bytes(), "key": leaf.private_key_pem.bytes()}


def tls_options(folder, certificate, key, authority=None):
    options = []
    for option, content in ("--tls-cert", certificate), ("--tls-key", key), ("--tls-ca", authority):
        if content is not None:
            (folder / option).write_bytes(content)
            options += [option, str(folder / option)]
    return options
