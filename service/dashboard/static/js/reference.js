// Starts Swagger UI on /docs. With no validator, it sends nothing to another host.
SwaggerUIBundle({ url: "/openapi.json", dom_id: "#reference", validatorUrl: null, deepLinking: true });
