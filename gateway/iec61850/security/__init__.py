"""Who may connect and what each may do: roles, TLS and the certificate authority."""
